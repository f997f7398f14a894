"""A case's status and its window, in words."""

from evalqc.study.cases.case import ACKNOWLEDGED, CLEARED, CLOSED, OPEN, Case
from evalqc.study.words import day


def describe_status(case: Case) -> str:
    """Such as `opened on 3 July 2025, device fault, waiting for a repair`. It stays true in a stored report."""
    taken_over_by = case.merged_into or case.followed_by
    steps = [
        case.check_result and case.check_result.replace("-", " "),
        case.repaired_on and f"repaired on {day(case.repaired_on)}",
        case.corrected_on and f"records corrected on {day(case.corrected_on)}",
        taken_over_by and f"case {taken_over_by} took over",
    ]
    done = [str(step) for step in steps if step]
    if case.status == CLOSED:
        return ", ".join(["closed", *(done or ["no check recorded"])])
    is_before_check = case.status.name in (OPEN.name, ACKNOWLEDGED.name, CLEARED.name)
    progress = [case.status.words, *done] if is_before_check else [*done, case.status.words]
    return ", ".join([f"opened on {day(case.opened_on)}", *progress])


def describe_window(case: Case) -> str | None:
    """None in a study without dates."""
    if not case.has_dates:
        return None
    window, check = case.window, case.check
    start = "their first measurement" if case.earlier is None else "their first measurement since any earlier fault"
    if window.first:
        why = "as recorded" if window.first == case.began else "the earliest that it may have begun"
        start = f"{day(window.first)} ({why})"
    if window.last is None:
        return f"From {start}, with no end yet."
    ends = {
        case.closed_on: "when the case was closed",
        case.corrected_on: "when the records were corrected",
        case.repaired_on: "the repair",
        check and check.ended: "as recorded",
    }
    return f"From {start} to {day(window.last)} ({ends.get(window.last, 'the latest that it may have ended')})."
