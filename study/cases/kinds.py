"""The kinds of finding: how each is worded, compared with an earlier one, and turned into a window."""

from dataclasses import dataclass
from typing import Literal

Source = Literal["participants", "log", "staff"]
Voice = Literal["amount", "events", "own words"]  # the last: the finding brings its `headline` and `seen`

SHIFT = "shift"
EVENTS = "events"
REPORTED = "reported"
CONTROL = "control"
INTERMITTENT = "intermittent"
MISSING = "missing"


@dataclass(frozen=True, kw_only=True)
class FindingKind:
    family: str  # findings of one family can be the same fault
    resembles: str | None = None  # another family, for which it can be taken on little data
    source: Source = "participants"
    voice: Voice = "own words"
    has_size: bool = False  # a signed one, which can grow or turn round
    has_profile: bool = False  # a run's tables hold its course and its size on each outcome
    is_subtracted: bool = False  # it moves every value by an amount, which an analysis can take off
    is_witness: bool = False  # it knows whose fault it is and when it began, which participants can only estimate
    lies_in_blanks: bool = False  # it affects those who lack a value
    points_to_device: bool = False  # the device is the first thing to check


# By the name in a finding's `pattern`; a shift in a yes-no or count outcome is of the kind EVENTS.
KINDS = {
    SHIFT: FindingKind(
        family=SHIFT, voice="amount", has_size=True, has_profile=True, is_subtracted=True, points_to_device=True
    ),
    EVENTS: FindingKind(family=SHIFT, voice="events", has_size=True, has_profile=True),
    REPORTED: FindingKind(family=SHIFT, source="staff", is_witness=True),
    CONTROL: FindingKind(
        family=SHIFT, source="log", has_size=True, is_subtracted=True, is_witness=True, points_to_device=True
    ),
    INTERMITTENT: FindingKind(family=INTERMITTENT, resembles=SHIFT),
    MISSING: FindingKind(family=MISSING, lies_in_blanks=True),
}


def kind_called(name: str) -> FindingKind:
    """Any other name is that of a pattern, and each pattern is a family of its own."""
    return KINDS.get(name) or FindingKind(family=name)
