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

Action = Literal["show", "acknowledge", "note", "check", "fix", "corrected", "close", "reopen", "export"]
CheckResult = Literal["device-fault", "technique", "room", "data-entry", "nothing-found"]


def cases(
    study_file: StudyArgument,
    everything: Annotated[bool, typer.Option("--all", help="Closed cases too.")] = False,
    as_json: JsonOption = False,
) -> None:
    """List the cases that flags have opened.

    Example: evalqc cases study.toml
    """
    from evalqc.followup.actions import current_findings
    from evalqc.report.wording import Wording
    from evalqc.study.cases.case import read_cases

    study, store = open_store(study_file)
    listed = [case for case in read_cases(store.ledger) if everything or case.state != "closed"]
    if as_json:
        return print_json({"cases": [_document(store, case) for case in listed]})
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
    by: Annotated[str | None, typer.Option(help="Who did it, if not you.")] = None,
    on: Annotated[dt.date | None, date_option("--on", "When it was done, if not today.")] = None,
    finding: Annotated[CheckResult | None, typer.Option(help="What the check found.")] = None,
    fixed_on: Annotated[dt.date | None, date_option("--fixed-on", "Only later measurements are judged.")] = None,
    began: Annotated[dt.date | None, date_option("--began", "The fault's first day, if the check can tell.")] = None,
    ended: Annotated[dt.date | None, date_option("--ended", "Its last day, if it ended before any repair.")] = None,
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
    check        record the device check (--finding, --why; --fixed-on, --began, --ended)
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
    from evalqc.study.cases.windows import whole_window

    if (action == "export") != (output is not None) or ((since or run) and action != "export"):
        raise SettingsError("`export` needs --output FILE, and no other action takes --output, --since or --run.")
    if action in ("show", "export") and any((why, by, on, finding, fixed_on, began, ended)):
        raise SettingsError(f"`{action}` records no details. Name an action, such as `note` or `check`.")
    study, store = open_store(study_file, writing=action != "show")
    extra: dict[str, Any] = {}
    if output:
        from evalqc.followup.exports.affected import export_case

        extra = {"output": str(output), "rows": export_case(store, number, output, since=since, run=run)}
    elif action != "show":
        dates: dict[str, Any] = {"on": on, "fixed_on": fixed_on, "began": began, "ended": ended}
        record_action(store, number, action, today=study.schedule.today(), by=by, why=why, finding=finding, **dates)
    result = find_case(store, number)
    if as_json:
        print_json({**_document(store, result), **extra, "entries": [vars(entry) for entry in result.entries]})
    elif output:
        say(f"Wrote {extra['rows']:,} measurements to {output}. {KEEP_PRIVATE}")
        if whole_window(result).last is None:
            say("No repair is recorded, so measurements made since the last run may be affected too.")
    else:
        _print_case(result, store, study, in_full=action == "show")
        if on and on < result.opened_on and finding:
            say(f"That check is dated before the case opened on {result.opened_on}. If by mistake, record it again.")


def _print_case(case: "Case", store: "Store", study: "Study", *, in_full: bool) -> None:
    from evalqc.followup.actions import age_of_figures, current_findings
    from evalqc.report.wording import Wording
    from evalqc.study.cases.windows import describe_window

    words = Wording.of(study)
    say(f"Case {case.number}, {words.subject(*case.subject)}: {_standing(case)}.")
    if in_full:
        for finding in current_findings(store, case):
            say(" ".join(words.evidence(finding)))
        if remark := age_of_figures(store, case):
            say(remark)
    if (in_full or case.is_confirmed) and (window := describe_window(case)):
        say(f"Window: {window}")
    if in_full:
        print_entries(case.entries)
    elif advice := _advice(case):
        say(advice)


def _advice(case: "Case") -> str | None:
    if case.corrected_on:
        return "The corrected values are neither adjusted nor retested. The flag goes once a run has read them."
    if case.repair:
        return f"From the next run, only measurements made after {case.repair.fixed_on} are judged."
    if case.is_confirmed:
        return (
            "Once it is put right, record the day with `fix --fixed-on`; until then the old data keeps the flag up. "
            "If the records themselves are put right, record that with `corrected`."
        )
    if case.state == "closed" and case.check_result is None:
        return (
            "No check and no repair is recorded, so nobody is listed for a retest, and the earlier measurements are "
            "still judged. If something was found, record it with `check --finding`, and any repair with --fixed-on."
        )
    return None


def _standing(case: "Case") -> str:
    parts = [
        case.state,
        case.check_result or (case.closed_on and not case.followed_by and "no check recorded"),
        case.repair and f"fixed on {case.repair.fixed_on}",
        case.corrected_on and f"corrected on {case.corrected_on}",
        case.cleared_on and case.state != "closed" and "no longer stands out",
        case.merged_into and f"merged into case {case.merged_into}",
        case.followed_by and f"followed by case {case.followed_by}",
    ]
    return ", ".join(str(part) for part in parts if part)


def _document(store: "Store", case: "Case") -> dict[str, Any]:
    from evalqc.followup.actions import current_findings
    from evalqc.report.privacy import withhold_size
    from evalqc.study.cases.windows import whole_window

    findings = [withhold_size(finding).as_json() for finding in current_findings(store, case)]
    return {
        "id": case.number,
        **case.subject._asdict(),
        "sites": case.sites,
        "state": case.state,
        "owner": case.owner,
        "earlier_case": case.earlier,
        "merged_into": case.merged_into,
        "opened_on": case.opened_on,
        "last_alert_on": case.last_alert_on,
        "finding": case.check_result,
        "fixed_on": case.repair.fixed_on if case.repair else None,
        "began": case.began,
        "ended": case.ended,
        "corrected_on": case.corrected_on,
        "closed_on": case.closed_on,
        "cleared_on": case.cleared_on,
        "followed_by": case.followed_by,
        "window": vars(whole_window(case)),
        "evidence": findings[0],
        "findings": findings,
    }


COMMANDS: Commands = {"cases": cases, "case": case, "retest-list": retest_list, "analysis-data": analysis_data}
