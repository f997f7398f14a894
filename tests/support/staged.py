"""Nights whose findings are given, not computed: for testing what becomes of them."""

import datetime as dt

import pandas as pd

from evalqc.followup.actions import record_action
from evalqc.followup.tracking import update_cases
from evalqc.study.cases.fold import read_cases
from evalqc.study.store.manifest import REPORT_FILE
from support.studies import STUDY, StudyOnDisk, small_extract

WITH_SITES = STUDY.replace("[columns]\n", '[columns]\nsite = "clinic"\n')


def shift(evaluator="A03", size=10.0, *, onset="2025-03-01", until="2025-04-01", participants=20, **others):
    start = pd.Timestamp(onset or "2025-01-02")
    return {
        **{"evaluator": evaluator, "device": None, "site": None, "outcome": "1 kHz", "outcomes": ["1 kHz"]},
        **{"shift": size, "lower": size - 2, "upper": size + 2, "participants": participants},
        **{"onset": start if onset else pd.NaT, "first_date": start, "last_date": pd.Timestamp(until)},
        **{"devices": ["D03"], "evaluators": [evaluator or "A03"], "sites": [], "follows": "inseparable"},
        **others,
    }


def pattern(name="rounding", evaluator="A03", **others):
    return shift(evaluator, **others) | {
        "pattern": name,
        "headline": f"shows {name}",
        "seen": "96% of values end in 0, against 51% for the others.",
        "observed": 0.96,
        "expected": 0.51,
    }


class StagedStudy(StudyOnDisk):
    def __init__(self, folder, text=STUDY):
        extract = small_extract(faults=(), participants=100)
        clinic = extract["audiologist"].map(lambda name: "North" if name <= "A05" else "South")
        super().__init__(folder, extract.assign(clinic=clinic), text)

    def with_recipients(self, recipients, web="", **alerts):
        """`recipients` are (name, URL, sites)."""
        self.configure(alerts=alerts)
        for name, url, sites in recipients:
            self._append(
                f'[[alerts.recipients]]\nname = "{name}"\nto = "{url}"\n' + (f"sites = {sites}\n" if sites else "")
            )
        self._append(web)
        return self

    def stage(self, date, *findings, rule=2, read=False):
        """A complete night; returns its summary. With `read`, the extract is ingested and screened too."""
        from evalqc.tasks import alert, ingest, pipeline
        from evalqc.tasks.lifecycle import load_for_a_night, run_night

        def steps(run):
            run.manifest.rule_version = rule
            if read:
                ingest.ingest.fn(run, None)
                run.write(
                    pipeline.screen(run.read("measurements"), run.study, pipeline.Moment.of_run(run.manifest)).tables
                )
            else:
                run.manifest.settings["columns"]["participant"] = None
            run.write({"flags": pd.DataFrame([row for row in findings if "pattern" not in row])})
            run.write({"patterns": pd.DataFrame([row for row in findings if "pattern" in row])})
            run.manifest.news = update_cases(run)
            (run.folder / REPORT_FILE).write_text("staged")
            alert.alert.fn(run)

        night = run_night(load_for_a_night(self.file), steps, as_of=dt.date.fromisoformat(date))
        assert night.error is None, night.error
        return night.summary

    def kinds(self, date, *findings, **options):
        return [alert["kind"] for alert in self.stage(date, *findings, **options)["alerts"]]

    def act(self, date, action, number=1, *, repaired=False, **details):
        today = dt.date.fromisoformat(date)
        details = {"why": "for the record", "fixed_on": today if repaired else None, **details}
        return record_action(self.store, number, action, today=today, **details)

    @property
    def cases(self):
        return read_cases(self.store.ledger)

    def _append(self, text):
        self.file.write_text(self.file.read_text() + text)
