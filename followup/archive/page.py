"""The archive's first page: the whole record in the order in which an inspector asks for it."""

import datetime as dt
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from evalqc.errors import EvalqcError
from evalqc.followup.archive.loose_ends import exports_covering
from evalqc.followup.archive.withholding import Withholder
from evalqc.followup.exports.affected import Exporter
from evalqc.followup.exports.window_names import standing_faults
from evalqc.followup.pages.history import tell_entry
from evalqc.followup.paragraph import paper_paragraph
from evalqc.report.methods import methods_paragraph
from evalqc.report.run_pages import REPORT_TABLES, context_of
from evalqc.report.templating import environment
from evalqc.report.wording import Wording
from evalqc.study.cases.case import Case
from evalqc.study.cases.check import CHECK_RESULTS
from evalqc.study.cases.events import rows_in
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.fold import read_cases
from evalqc.study.cases.narration import describe_target, narrate
from evalqc.study.cases.outbox import Alert, read_alerts
from evalqc.study.cases.status import describe_status, describe_window
from evalqc.study.settings import Study, parse_study
from evalqc.study.store.folder import Store
from evalqc.study.store.history import RunRecord, last_complete_run, read_runs
from evalqc.study.store.ledger import Entry
from evalqc.study.store.life import CLOSED_OUT
from evalqc.study.store.manifest import Manifest
from evalqc.study.store.run import Run
from evalqc.study.store.verification import Verification
from evalqc.study.words import capitalised

# What the page tells in other ways, or what only repeats each night. The ledger's own files have every entry.
_ROUTINE = ("run_", "alert_", "case_", "trouble_", "serving_", "amendment_", "runs_pruned", "heartbeat_", "test_alert")


class _Step(NamedTuple):
    entry: Entry
    text: str
    fate: Sequence[str] = ()  # of an alert: who got it and when, or why nobody did


class _CaseRecord(NamedTuple):
    number: int
    title: str
    sites: Sequence[str]
    opened_on: dt.date
    status: str
    first_seen: str
    last_seen: str
    found: str | None
    is_confirmed: bool
    window: str | None
    exports: list[Entry] | None  # None if it needs none
    steps: list[_Step]


class _Month(NamedTuple):
    name: str
    days_checked: int
    complete: int
    unfinished: int
    warned: int


def render_first_page(
    store: Store, study: Study, ledger: Withholder, *, verification: Verification, **values: Any
) -> str:
    """`values` are the `loose_ends`, the `settings` and the names of the `files`."""
    runs, last, alerts = read_runs(store.ledger), last_complete_run(store.ledger), read_alerts(store.ledger)
    fates, manifest = _fates(ledger.entries, alerts), last and Manifest.read(store.runs / last.run_id)
    sent = {alert.entry_number: alert for alert in alerts}
    page = environment(__package__, "archive.css").get_template("archive.html")
    return page.render(
        study=study,
        end=next(entry for entry in reversed(ledger.entries) if entry.kind == CLOSED_OUT),
        head=ledger.entries[-1],
        withheld=ledger.withheld,
        verification=verification,
        runs=runs,
        months=list(_months(runs)),
        manifest=manifest,
        methods=manifest and _methods(store, study, manifest),
        paragraph=manifest and _paragraph(store, study, manifest),
        cases=[_case_record(case, store, study, ledger, fates) for case in read_cases(store.ledger)],
        troubles=[
            _Step(entry, entry.data.get("reason") or entry.data["subject"], fates[entry.number])
            for entry in ledger.entries
            if entry.number in sent and sent[entry.number].audience in ("failures", "site")
        ],
        events=[_Step(entry, narrate(entry)) for entry in ledger.entries if not entry.kind.startswith(_ROUTINE)],
        flatten=lambda settings: list(_flattened(settings)),
        **values,
    )


def _case_record(
    case: Case, store: Store, study: Study, ledger: Withholder, fates: dict[int, list[str]]
) -> _CaseRecord:
    words, steps = Wording.of(study), []
    for entry in map(ledger.entry, case.entries):
        if entry.kind == "alert_queued":
            steps.append(_Step(entry, f"Message: “{entry.data['subject']}”", fates[entry.number]))
        else:
            steps.append(_Step(entry, tell_entry(entry, str) or f"{narrate(entry)}."))

    def evidence(findings: Iterable[Finding]) -> str:
        return " ".join(sentence for finding in findings for sentence in words.evidence(finding))

    return _CaseRecord(
        number=case.number,
        title=capitalised(words.subject(*case.subject)),
        sites=case.sites,
        opened_on=case.opened_on,
        status=capitalised(describe_status(case)),
        first_seen=evidence(map(Finding.from_row, rows_in(case.entries[0].data))),
        last_seen=evidence(case.findings),
        window=describe_window(case) if case.is_confirmed or case.is_intended else None,
        found=CHECK_RESULTS.get(case.check_result or ""),
        exports=exports_covering(store, case) if case.is_confirmed and not case.corrected_on else None,
        is_confirmed=case.is_confirmed,
        steps=steps,
    )


def _fates(entries: Sequence[Entry], alerts: Sequence[Alert]) -> dict[int, list[str]]:
    """What became of each alert, by the number of the entry that queued it."""
    lines: dict[str, dict[str, str]] = {alert.alert_id: {} for alert in alerts}
    for entry in entries:
        data, when = entry.data, f"{entry.at:%Y-%m-%d %H:%M} UTC"
        match entry.kind:
            case "alert_delivered":
                lines[data["alert_id"]][data["target"]] = f"Delivered to {describe_target(data)}, {when}."
            case "alert_failed":
                lines[data["alert_id"]][data["target"]] = (
                    f"Not delivered to {describe_target(data)}: {data['problem']}."
                )
            case "alert_withdrawn":
                lines[data["alert_id"]][""] = f"Withdrawn, {when}: {data['why']}."
    unsent = {True: "Sent to nobody: the study named no target for it.", False: "Not yet sent."}
    return {alert.entry_number: list(lines[alert.alert_id].values()) or [unsent[alert.settled]] for alert in alerts}


def _months(runs: Sequence[RunRecord]) -> Iterator[_Month]:
    """From the first run's to the last's, so that a month without any shows."""
    numbers = [12 * run.as_of.year + run.as_of.month - 1 for run in runs]
    for number in range(min(numbers, default=0), max(numbers, default=-1) + 1):
        own = [run for run, its in zip(runs, numbers, strict=True) if its == number]
        complete = [run for run in own if run.status == "complete"]
        name, days = f"{dt.date(number // 12, number % 12 + 1, 1):%B %Y}", {run.as_of for run in complete}
        yield _Month(
            name, len(days), len(complete), len(own) - len(complete), sum(bool(run.warnings) for run in complete)
        )


def _methods(store: Store, study: Study, manifest: Manifest) -> str:
    run = Run(parse_study(manifest.settings, study.file), store, manifest)
    return methods_paragraph({name: run.read(name) for name in REPORT_TABLES}, context_of(run))


def _paragraph(store: Store, study: Study, manifest: Manifest) -> str | None:
    """None if the last run's measurements cannot be read, which the page reports among what is still open."""
    try:
        exporter = Exporter(store, manifest.run_id)
        return paper_paragraph(parse_study(manifest.settings, study.file), exporter, standing_faults(exporter))
    except EvalqcError:
        return None


def _flattened(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Those that have a value, by dotted name."""
    for name, value in settings.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif value is not None and value != []:
            yield prefix + name, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
