"""The commands that follow a flag up."""

import datetime as dt
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from evalqc.cli.audit import print_entries
from evalqc.cli.exports import KEEP_PRIVATE, RunOption, analysis_data, retest_list
from evalqc.cli.shared import Commands, JsonOption, StudyArgument, date_option, open_store, print_json, print_table, say
from evalqc.errors import SettingsError

if TYPE_CHECKING:
    from evalqc.study.cases.case import Case
    from evalqc.study.settings import Study
    from evalqc.study.store.folder import Store
    from evalqc.study.subject import Subject

Action = Literal["show", "acknowledge", "note", "check", "fix", "corrected", "close", "reopen", "export"]
CheckResult = Literal["device-fault", "technique", "room", "data-entry", "intended", "nothing-found"]
Cause = Literal["device-fault", "technique", "room", "data-entry"]

EvaluatorOption = Annotated[str | None, typer.Option(metavar="NAME", help="The fault was this evaluator's.")]
DeviceOption = Annotated[str | None, typer.Option(metavar="NAME", help="The fault was this device's.")]
SiteOption = Annotated[str | None, typer.Option(metavar="NAME", help="The fault was this whole site's.")]
ByOption = Annotated[str | None, typer.Option(help="Who did it, if not you.")]
OnOption = Annotated[dt.date | None, date_option("--on", "When it was done, if not today.")]
FixedOnOption = Annotated[dt.date | None, date_option("--fixed-on", "Only later measurements are judged.")]
BeganOption = Annotated[dt.date | None, date_option("--began", "The fault's first day, if the check can tell.")]
EndedOption = Annotated[dt.date | None, date_option("--ended", "Its last day, if it ended before any repair.")]


def cases(
    study_file: StudyArgument,
    everything: Annotated[bool, typer.Option("--all", help="Closed cases too.")] = False,
    as_json: JsonOption = False,
) -> None:
    """List the cases.

    Example: evalqc cases study.toml
    """
    from evalqc.followup.documents import case_document
    from evalqc.followup.latest import current_findings
    from evalqc.report.wording import Wording
    from evalqc.study.cases.fold import read_cases

    study, store = open_store(study_file)
    listed = [case for case in read_cases(store.ledger) if everything or case.state != "closed"]
    if as_json:
        return print_json({"cases": [case_document(store, case) for case in listed]})
    if not listed:
        return say("No case has been opened." if everything else "No case is open. --all lists closed ones.")
    words, today = Wording.of(study), study.schedule.today()
    rows = [
        [
            *(case.number, words.subject(*case.subject), "; ".join(map(words.headline, current_findings(store, case)))),
            *(case.opened_on, "" if case.state == "closed" else (today - case.opened_on).days, _standing(case)),
        ]
        for case in listed
    ]
    return print_table(["Case", "Who", "Evidence", "Opened", "Days", "State"], rows)


def case(
    study_file: StudyArgument,
    number: Annotated[int, typer.Argument(metavar="ID", help="The case's number.")],
    action: Annotated[Action, typer.Argument(metavar="ACTION", help="One of those listed above.")] = "show",
    why: Annotated[str | None, typer.Option(help="The reason or note. Name no participant.")] = None,
    by: ByOption = None,
    on: OnOption = None,
    finding: Annotated[CheckResult | None, typer.Option(help="What the check found.")] = None,
    fixed_on: FixedOnOption = None,
    began: BeganOption = None,
    ended: EndedOption = None,
    evaluator: EvaluatorOption = None,
    device: DeviceOption = None,
    site: SiteOption = None,
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Where `export` writes its CSV.")] = None,
    since: Annotated[
        dt.date | None, date_option("--since", "Export from this day, not from the window's start.")
    ] = None,
    run: RunOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show a case, or record what was done about it.

    \b
    show         the evidence and everything done so far
    acknowledge  someone is on it; stops the reminders
    note         add a remark (--why)
    check        record the check (--finding, --why; its days, and whose fault it was)
    fix          record a repair made after the check (--fixed-on)
    corrected    the records themselves were put right (--why)
    close        end the case and its window (--why; also takes what `check` does)
    reopen       start again, withdrawing all of the above (--why)
    export       the measurements touched by a confirmed fault (--output)

    \b
    Example:
      evalqc case study.toml 1 check --finding device-fault --why "left earphone cracked" --fixed-on 2025-10-02
    """
    from evalqc.followup.actions import find_case, record_action

    subject = _subject_named(evaluator, device, site)
    if (action == "export") != (output is not None) or ((since or run) and action != "export"):
        raise SettingsError("`export` needs --output FILE, and no other action takes --output, --since or --run.")
    if action in ("show", "export") and any((why, by, on, finding, fixed_on, began, ended, subject)):
        raise SettingsError(f"`{action}` records no details. Name an action, such as `note` or `check`.")
    study, store = open_store(study_file, writing=action != "show")
    if output:
        return _export_case(store, number, output, since, run, as_json=as_json)
    if action == "show":
        return _show_case(find_case(store, number), store, study, as_json=as_json)
    details: dict[str, Any] = {"on": on, "fixed_on": fixed_on, "began": began, "ended": ended, "subject": subject}
    result = record_action(
        store, number, action, today=study.schedule.today(), by=by, why=why, finding=finding, **details
    )
    _print_step(result, store, study, as_json=as_json)
    if on and on < result.opened_on and finding and not as_json:
        say(f"That check is dated before the case opened on {result.opened_on}. If by mistake, record it again.")
    return None


def open_case(
    study_file: StudyArgument,
    why: Annotated[str, typer.Option(help="What was found. Name no participant.", show_default=False)],
    evaluator: EvaluatorOption = None,
    device: DeviceOption = None,
    site: SiteOption = None,
    began: BeganOption = None,
    ended: EndedOption = None,
    fixed_on: FixedOnOption = None,
    finding: Annotated[Cause | None, typer.Option(help="The fault's cause, if you know it.")] = None,
    by: ByOption = None,
    on: OnOption = None,
    as_json: JsonOption = False,
) -> None:
    """Record a fault that staff found themselves. It counts as confirmed.

    \b
    Example:
      evalqc open-case study.toml --device D07 --began 2025-09-01 --why "Failed its yearly calibration"
    """
    from evalqc.followup import actions

    if (subject := _subject_named(evaluator, device, site)) is None:
        raise SettingsError("Say whose fault it is, with --evaluator, --device or --site.")
    study, store = open_store(study_file, writing=True)
    days: dict[str, Any] = {"on": on, "fixed_on": fixed_on, "began": began, "ended": ended}
    result = actions.open_case(store, subject, today=study.schedule.today(), by=by, why=why, finding=finding, **days)
    _print_step(result, store, study, as_json=as_json)


def _subject_named(evaluator: str | None, device: str | None, site: str | None) -> "Subject | None":
    from evalqc.study.subject import Subject

    given = sum(name is not None for name in (evaluator, device, site))
    if given > 1:
        raise SettingsError("A case follows one fault. Give only one of --evaluator, --device and --site.")
    return Subject(evaluator, device, site) if given else None


def _export_case(
    store: "Store", number: int, output: Path, since: dt.date | None, run: str | None, *, as_json: bool
) -> None:
    from evalqc.followup.actions import find_case
    from evalqc.followup.exports.affected import export_case

    count, may_lack_visits = export_case(store, find_case(store, number), output, since=since, run=run)
    result = find_case(store, number)
    if as_json:
        return _print_document(result, store, output=str(output), rows=count, incomplete=may_lack_visits)
    say(f"Wrote {count:,} measurements to {output}. {KEEP_PRIVATE}")
    if not result.has_ended:
        say("No repair is recorded, so measurements made since the last run may be affected too.")
    elif may_lack_visits:
        say("Warning: the window ends after the last day that this run saw. Run the check and export again.")
    return None


def _show_case(case: "Case", store: "Store", study: "Study", *, as_json: bool) -> None:
    from evalqc.followup.latest import age_of_figures, current_findings
    from evalqc.report.wording import Wording
    from evalqc.study.cases.status import describe_window

    if as_json:
        return _print_document(case, store)
    words, window = Wording.of(study), describe_window(case)
    say(f"Case {case.number}, {words.subject(*case.subject)}: {_standing(case)}.")
    evidence = [" ".join(words.evidence(finding)) for finding in current_findings(store, case)]
    for line in filter(None, [*evidence, age_of_figures(store, case), window and f"Window: {window}"]):
        say(line)
    return print_entries(list(case.entries))


def _print_step(case: "Case", store: "Store", study: "Study", *, as_json: bool) -> None:
    from evalqc.report.wording import Wording
    from evalqc.study.cases.narration import describe_retest_change, describe_withdrawal
    from evalqc.study.cases.status import describe_window

    step = case.entries[-1].data
    if as_json:
        return _print_document(case, store, retests=step.get("retests"), withdrawn=step.get("withdrawn", []))
    say(f"Case {case.number}, {Wording.of(study).subject(*case.subject)}: {_standing(case)}.")
    window = case.is_confirmed and describe_window(case)
    for line in (
        window and f"Window: {window}",
        describe_withdrawal(step),
        describe_retest_change(step),
        _advice(case),
    ):
        if line:
            say(line)
    return None


def _print_document(case: "Case", store: "Store", **extra: Any) -> None:
    from evalqc.followup.documents import case_document

    print_json({**case_document(store, case), **extra, "entries": [vars(entry) for entry in case.entries]})


def _advice(case: "Case") -> str | None:
    if case.corrected_on:
        return "The corrected values are neither adjusted nor retested. The flag goes once a run has read them."
    if case.repaired_on:
        return f"From the next run, only measurements made after {case.repaired_on} are judged."
    if case.is_intended:
        return "Nobody is retested, and no more alerts are sent for this change. The analysis data marks it."
    if case.status.next_step == "corrected":
        return "Once the records themselves are put right, record that with `corrected`."
    if case.is_confirmed and not case.has_ended:
        return "Once it is put right, record the day with `fix --fixed-on`; until then the old data keeps the flag up."
    if case.state == "closed" and case.check is None:
        return (
            "No check and no repair is recorded, so nobody is listed for a retest, and the earlier measurements are "
            "still judged. If something was found, record it with `check --finding`, and any repair with --fixed-on."
        )
    return None


def _standing(case: "Case") -> str:
    parts = [
        case.state,
        case.check_result or (case.closed_on and not case.followed_by and "no check recorded"),
        case.repaired_on and f"fixed on {case.repaired_on}",
        case.corrected_on and f"corrected on {case.corrected_on}",
        case.cleared_on and case.state != "closed" and "no longer stands out",
        case.merged_into and f"merged into case {case.merged_into}",
        case.followed_by and f"followed by case {case.followed_by}",
    ]
    return ", ".join(str(part) for part in parts if part)


COMMANDS: Commands = {
    "cases": cases,
    "case": case,
    "open-case": open_case,
    "retest-list": retest_list,
    "analysis-data": analysis_data,
}
