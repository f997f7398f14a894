"""What an export has made of each case, so that none is left out in silence."""

from evalqc.followup.exports.affected import Exporter
from evalqc.study.cases.check import NOTHING_FOUND

_LABELS = {
    "confirmed": "Cases with a confirmed fault",
    "unrepaired": "Not yet repaired, so more may follow",
    "incomplete": "Warning: the window ends after the last day that this run saw. Run the check and export again",
    "intended": "Changes that were meant, so nobody is retested",
    "corrected": "Left out, since their records were corrected",
    "still_flagged": "Warning: recorded as corrected, but still flagged in this run. Run the check and export again",
    "unchecked": "Not yet checked, so not counted as faults",
    "closed_unchecked": "Left out, since they were closed with no check. If a fault was found, record it with `check`",
    "nothing_found": "Left out, since their check found nothing",
    "merged": "Merged into another case",
}


def sort_cases(exporter: Exporter) -> dict[str, list[int]]:
    """The numbers of the cases of each kind. Every case is of at least one."""
    numbers: dict[str, list[int]] = {kind: [] for kind in _LABELS}
    for case in exporter.cases:
        is_corrected, is_unchecked = exporter.is_corrected(case), not (case.check_result or case.merged_into)
        is_fault = case.is_confirmed and not is_corrected
        kinds = {
            "confirmed": is_fault,
            "unrepaired": is_fault and not case.has_ended,
            "incomplete": is_fault and exporter.may_lack_visits(case),
            "corrected": is_corrected,
            "still_flagged": is_corrected and exporter.still_shows(case),
            "unchecked": is_unchecked and case.state != "closed",
            "closed_unchecked": is_unchecked and case.state == "closed",
            "nothing_found": case.check_result == NOTHING_FOUND,
            "intended": case.is_intended,
            "merged": case.merged_into is not None,
        }
        for kind in filter(kinds.get, kinds):
            numbers[kind].append(case.number)
    return numbers


def describe_cases(numbers: dict[str, list[int]]) -> list[str]:
    return [f"{_LABELS[kind]}: {', '.join(map(str, listed))}." for kind, listed in numbers.items() if listed]
