"""Read, screen, fit, judge: the device log's way through the pipeline.

The flow takes these a step at a time, in `log_steps.py`. The dry run, `replay` and the API take them in memory.
"""

import datetime as dt
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from evalqc.detect.controls.findings import doubts_about_control, finding_rows
from evalqc.detect.controls.protocol import Protocol
from evalqc.detect.controls.rule import LogResults
from evalqc.detect.controls.steadiness import ask_checks
from evalqc.detect.controls.tables import baselines_table, checks_table
from evalqc.detect.controls.usage import Usage
from evalqc.detect.dataset import Dataset, chosen_rows
from evalqc.errors import EvalqcError, InputError, ValidationStoppedError
from evalqc.expectations.demands import is_among
from evalqc.expectations.device_log import LogScreening, screen_log
from evalqc.expectations.screening import USED, Checker, check_plainly
from evalqc.extract.device_log import IngestedLog, as_extract, in_words_of_the_log, read_log, sources_of_log
from evalqc.extract.sources import Source, fetch
from evalqc.report.log_wording import doubt_control, name_device, word_answer, word_fault
from evalqc.report.wording import Wording
from evalqc.study.cases.findings import findings_in
from evalqc.study.settings import Study
from evalqc.study.settings.controls import Controls, Limits
from evalqc.study.store.artifacts import Tables, conform
from evalqc.study.store.log_record import LogRecord
from evalqc.study.store.repairs import Repair
from evalqc.study.subject import WHOLE_STUDY
from evalqc.study.words import counted, listing
from evalqc.tasks import pipeline

_ANY_DAY = dt.date(9999, 1, 1)
_ROWS_NAMED = 3


@contextmanager
def speaking_of_the_log() -> Iterator[None]:
    """For work that the extract's readers do."""
    try:
        yield
    except EvalqcError as error:
        error.args = (in_words_of_the_log(str(error)),)
        raise


def read(sources: Sequence[Source], study: Study, measurements: pd.DataFrame) -> IngestedLog:
    """`sources` have the roles that the extract's readers know."""
    known = measurements["device" if study.has_devices else "evaluator"].cat.categories
    with speaking_of_the_log():
        return read_log(sources, study, known)


def screen(rows: pd.DataFrame, study: Study, moment: pipeline.Moment, check: Checker = check_plainly) -> LogScreening:
    return screen_log(rows, _with_log_outcomes(study), as_of=moment.as_of, today=moment.today, check=check)


def refuse_unsound(rows: pd.DataFrame, screening: LogScreening, study: Study) -> None:
    if not screening.checked:
        raise ValidationStoppedError("It holds no check yet. Make sure that the export ran, and look at `where`.")
    if screening.count_set_aside > study.validation.max_bad_share * screening.checked:
        raise ValidationStoppedError(
            f"{describe_set_aside(rows, screening)} That is above the limit of {study.validation.max_bad_share:.1%}. "
            "Correct the log, declare special codes under [values], or raise validation.max_bad_share."
        )


def describe_set_aside(rows: pd.DataFrame, screening: LogScreening) -> str:
    bad = rows.loc[screening.is_set_aside, ["log_file", "log_row"]].drop_duplicates().sort_values("log_row")
    file = bad["log_file"].iloc[-1]
    latest = [str(row) for row in bad.loc[bad["log_file"] == file, "log_row"].iloc[-_ROWS_NAMED:]]
    reasons = "; ".join(f"{chosen.sum():,} with {why}" for why, chosen in screening.set_aside.items())
    return (
        f"{screening.count_set_aside:,} of {counted(screening.checked, 'check')} had to be set aside: {reasons}. "
        f"In {file}, see row{'s' if len(latest) > 1 else ''} {listing(latest)}."
    )


def fit(
    rows: pd.DataFrame, dispositions: pd.DataFrame, study: Study, limits: Sequence[Limits], repairs: Sequence[Repair]
) -> LogResults:
    """Each result is computed when it is first asked for."""
    options = pipeline.options_for(_with_log_outcomes(study), nightly=True)
    usable = chosen_rows(rows, is_among(dispositions["disposition"], [USED]))
    devices = usable["device"].cat.categories
    repaired: Mapping[str, list[dt.date]] = {
        device: [each.fixed_on for each in repairs if _is_repair_of(each, device, study, is_only=len(devices) == 1)]
        for device in devices
    }
    alpha = (study.controls or Controls()).alpha
    protocol = Protocol(scales=options.scales, limits=limits, alpha=alpha, bands=options.bands, repairs=repaired)
    return LogResults(usable, protocol)


@dataclass(frozen=True)
class JudgedLog:
    words: Wording
    results: LogResults
    usage: Usage
    tables: Tables

    def name(self, device: str) -> str:
        is_evaluators = self.usage.subject_of(device).evaluator is not None
        return name_device(device, self.words, is_evaluators=is_evaluators)

    def comment_on(self, flags: pd.DataFrame) -> pd.DataFrame:
        """Add to each shift in the participants what the checks of its devices say of it, if they all say the same."""
        answers, caveats = list[str | None](), []
        for finding in findings_in(flags):
            devices = self.usage.devices_behind(finding) if finding.kind.points_to_device else []
            answer, *others = {ask_checks(self.results, device, finding) for device in devices} or {None}
            answers.append(None if others else answer)
            said = word_answer(answer, list(map(self.name, devices))) if answer and not others else None
            caveats.append(" ".join(filter(None, [finding.caveat, said])) or None)
        return conform("flags", flags.assign(device_checks=answers, caveat=caveats))


def judge(results: LogResults, dataset: Dataset, study: Study, as_of: dt.date) -> JudgedLog:
    controls, words = study.controls or Controls(), Wording.of(_with_log_outcomes(study))
    usage = Usage(dataset.rows, list(results.comparisons), has_devices=study.has_devices)
    findings = []
    for row, fault in finding_rows(results, usage, as_of - dt.timedelta(days=study.extract.entry_days)):
        others_are_steady, other_devices = doubts_about_control(fault, row["checked_device"], results)
        caveats = [doubt_control(others_are_steady=others_are_steady, other_devices=other_devices, words=words)]
        if row["checked_device"] not in usage.rows:
            caveats.append(f"The extract has no {words.device} of this name, so nobody can be listed for a retest.")
        row |= word_fault(row, words) | {"caveat": " ".join(filter(None, caveats)) or None}
        findings.append(row | _on_outcomes_of_the_study(row, study))
    entered_until = as_of - dt.timedelta(days=controls.entry_days)
    tables = {
        "control_checks": checks_table(results),
        "control_findings": pd.DataFrame(findings),
        "device_days": usage.days_table(results, controls.check_every_days, entered_until),
    }
    return JudgedLog(words, results, usage, {name: conform(name, table) for name, table in tables.items()})


def try_log(study: Study, measurements: pd.DataFrame, moment: pipeline.Moment, check: Checker) -> dict[str, Any] | None:
    """For a dry run: read and validate the log as it is now, leaving nothing behind. The result is ready for JSON."""
    if study.controls is None:
        return None
    try:
        with tempfile.TemporaryDirectory(prefix="evalqc-") as folder, speaking_of_the_log():
            log = as_extract(
                study.model_copy(update={"controls": study.controls.model_copy(update={"settle_seconds": 0})})
            )
            ingested = read(fetch(log, Path(folder)), study, measurements)
        screening = screen(ingested.rows, study, moment, check)
        refuse_unsound(ingested.rows, screening, study)
    except EvalqcError as error:
        return {"failure": str(error), "rows_read": 0, "devices": [], "notes": []}
    devices = sorted(ingested.rows["device"].cat.categories)
    usage, notes = Usage(measurements, devices, has_devices=study.has_devices), list(ingested.notes)
    if screening.set_aside:
        notes.append(f"In the device log, {describe_set_aside(ingested.rows, screening)}")
    for table, names in {"device log": {*devices} - {*usage.rows}, "extract": {*usage.rows} - {*devices}}.items():
        notes += [f"Only the {table} has {listing(sorted(names))}."] if names else []
    return {"failure": None, "rows_read": ingested.rows_read, "devices": devices, "notes": notes}


def recompute(analysis: pipeline.Analysis, kept: Sequence[Source], record: LogRecord) -> Tables:
    """The log's tables as a run with these sources made them, and the `flags` that have heard the log."""
    if not (sources := sources_of_log(kept)):
        return {}
    study, tables = analysis.study, {}
    rows = tables["controls"] = conform("controls", read(sources, study, analysis.ingested.measurements).rows)
    screening = screen(rows, study, analysis.moment)
    tables |= screening.tables
    if record.failure:
        return tables
    results = fit(rows, tables["control_dispositions"], study, record.limits, analysis.moment.repairs)
    judged = judge(results, analysis.dataset, study, analysis.moment.as_of)
    baselines = conform("control_baselines", baselines_table(results))
    return (
        tables | judged.tables | {"control_baselines": baselines, "flags": judged.comment_on(analysis.tables["flags"])}
    )


def judge_frame(study: Study, ingested: IngestedLog) -> tuple[LogResults, dict[str, int]]:
    """Also returns the rows that were left out, counted by what is wrong with them."""
    screening = screen(ingested.rows, study, pipeline.Moment(_ANY_DAY, _ANY_DAY))
    dropped = {why: int(chosen.sum()) for why, chosen in screening.set_aside.items()}
    if 2 * screening.count_set_aside >= screening.checked:
        reasons = "; ".join(f"{count:,} with {why}" for why, count in dropped.items()) or "none has a reading"
        raise InputError(f"Too few of the frame's rows can be used: {reasons}. Check which columns were given.")
    return fit(ingested.rows, screening.tables["control_dispositions"], study, [study.log_limits], ()), dropped


def _with_log_outcomes(study: Study) -> Study:
    return study.model_copy(update={"outcomes": study.log_outcomes})


def _is_repair_of(repair: Repair, device: str, study: Study, *, is_only: bool) -> bool:
    subject = repair.subject
    if not repair.is_repair:
        return False
    return device == subject.device or (
        not study.has_devices and (device == subject.evaluator or (is_only and subject == WHOLE_STUDY))
    )


def _on_outcomes_of_the_study(row: dict[str, Any], study: Study) -> dict[str, Any]:
    """A fault in something that only the log measures may have touched any outcome, by an amount that is not known."""
    if set(row["outcomes"]) <= study.outcomes.keys():
        if not row["all_outcomes"] or study.outcomes.keys() <= set(row["outcomes"]):
            return {}
        sizes = dict(zip(row["outcomes"], row["shifts"], strict=True))  # so is one that the log leaves out
        measured = [name for name in study.outcomes if not study.settings_of(name).kind]
        return {"outcomes": measured, "shifts": [sizes.get(name, row["shift"]) for name in measured]}
    outcomes = list(study.outcomes)
    return {"outcome": outcomes[0], "outcomes": outcomes, "shifts": [float("nan")] * len(outcomes)}
