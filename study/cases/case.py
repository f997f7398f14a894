"""A case follows one fault, from its first finding to the check and beyond."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from evalqc.study.cases.check import DATA_ENTRY, INTENDED, Check, Milestone
from evalqc.study.cases.comparison import share_outcomes
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.windows import Spell, Window, windows_of
from evalqc.study.store.ledger import Entry
from evalqc.study.subject import WHOLE_STUDY, Subject

State = Literal["open", "acknowledged", "checked", "closed"]


class Status(NamedTuple):
    """Where a case stands, for alerts, pages, reports and exports alike."""

    name: str
    words: str
    next_step: str | None
    is_chased: bool = False  # staff are reminded until they take that step


OPEN = Status("open", "not yet acknowledged", "acknowledge", is_chased=True)
ACKNOWLEDGED = Status("acknowledged", "acknowledged", "check", is_chased=True)
CLEARED = Status("cleared", "no longer stands out", "close")
AWAITING_REPAIR = Status("awaiting-repair", "waiting for a repair", "fix", is_chased=True)
AWAITING_CORRECTION = Status("awaiting-correction", "waiting for a correction", "corrected", is_chased=True)
OVER = Status("over", "the fault is over", "close", is_chased=True)
SETTLED = Status("settled", "can be closed", "close")
CLOSED = Status("closed", "closed", None)


@dataclass(frozen=True, kw_only=True)
class Case:
    """Its names are today's, whatever they were when it opened."""

    number: int
    found_in: Subject  # whom its findings point to
    spells: tuple[Spell, ...]  # in the order in which they were found
    opened_on: dt.date
    last_step_on: dt.date  # when its state was last set
    state: State = "open"
    owner: str | None = None
    acknowledged_on: dt.date | None = None  # for the first time
    check: Check | None = None
    closing: Milestone | None = None
    cleared_on: dt.date | None = None  # since when the records, having changed, no longer show it
    other_names: tuple[Subject, ...] = ()  # under which some of the same measurements stand
    earlier: int | None = None  # the subject's case before this one
    followed_by: int | None = None  # the case that closed this one, which had nothing left to do
    merged_into: int | None = None  # it was opened under a second name of that case's subject
    owed_alert: str | None = "flag"  # its kind
    last_alert_on: dt.date | None = None
    last_note_on: dt.date | None = None
    entries: tuple[Entry, ...] = ()

    # Who

    @property
    def subject(self) -> Subject:
        return (self.check and self.check.subject) or self.found_in

    @property
    def subjects(self) -> list[Subject]:
        """Everyone under whom its measurements stand."""
        names = self.other_names if self.subject == self.found_in else ()
        return list(dict.fromkeys([self.subject, *names, *(self.check.also if self.check else ())]))

    @property
    def concerns(self) -> list[Subject]:
        """Those, and whomever a finding of it has named."""
        return list(dict.fromkeys([*self.subjects, *(finding.subject for finding in self.findings)]))

    @property
    def evaluator(self) -> str | None:
        return self.subject.evaluator

    @property
    def device(self) -> str | None:
        return self.subject.device

    @property
    def site(self) -> str | None:
        return self.subject.site

    @property
    def sites(self) -> tuple[str, ...]:
        """Where its measurements were made, which decides who may see it. The whole study's case is no site's."""
        if self.subject == WHOLE_STUDY:
            return ()
        seen = (site for finding in self.findings for site in finding.sites if self.found_in != WHOLE_STUDY)
        return tuple(dict.fromkeys(filter(None, [self.site, self.found_in.site, *seen])))

    # What

    @property
    def findings(self) -> list[Finding]:
        return [spell.finding for spell in self.spells]

    @property
    def has_shift(self) -> bool:
        return any(map(self.is_subtracted, self.findings))

    def is_subtracted(self, finding: Finding) -> bool:
        """Not a shift that a later run has put down to a pattern."""
        return finding.kind.is_subtracted and not any(
            other.kind.family != finding.kind.family
            and share_outcomes(other, finding)
            and other.run_id != finding.run_id
            and (other.last_date or dt.date.min) > (finding.last_date or dt.date.max)
            for other in self.findings
        )

    # When

    @property
    def has_dates(self) -> bool:
        return any(finding.start for finding in self.findings)

    @property
    def stop(self) -> Milestone | None:
        """After this its fault affects nothing more. A change that was meant goes on when its case is closed."""
        if self.check is None or self.is_intended:
            return None if self.is_intended else self.closing
        ends = filter(None, [self.check.correction, self.closing])
        return self.check.repair or min(ends, key=lambda milestone: milestone.on, default=None)

    @cached_property
    def windows(self) -> tuple[Window, ...]:
        """One for each spell."""
        return windows_of(self.spells, self.check, self.stop.on if self.stop else None)

    @cached_property
    def window(self) -> Window:
        return Window.spanning(self.windows)

    # What staff have established

    @property
    def check_result(self) -> str | None:
        return self.check.result if self.check else None

    @property
    def began(self) -> dt.date | None:
        """As a check has recorded it, or else those who reported the fault."""
        reported = (finding.onset for finding in self.findings if finding.kind.source == "staff")
        return (self.check and self.check.began) or next(reported, None)

    @property
    def repaired_on(self) -> dt.date | None:
        return self.check.repair.on if self.check and self.check.repair else None

    @property
    def corrected_on(self) -> dt.date | None:
        return self.check.correction.on if self.check and self.check.correction else None

    @property
    def closed_on(self) -> dt.date | None:
        return self.closing.on if self.closing else None

    @property
    def settled_on(self) -> dt.date | None:
        return self.check.on if self.check else self.closed_on

    @property
    def is_confirmed(self) -> bool:
        return self.check is not None and self.check.confirms

    @property
    def is_intended(self) -> bool:
        return self.check_result == INTENDED

    @property
    def is_put_right(self) -> bool:
        return bool(self.repaired_on or self.corrected_on)

    @property
    def is_dismissed(self) -> bool:
        """Staff have looked and found no fault, so the same evidence must not call them out again."""
        return not self.is_confirmed and (self.check is not None or self.state == "closed")

    @property
    def has_ended(self) -> bool:
        """Whether it is a confirmed fault whose window has an end."""
        return self.is_confirmed and self.window.last is not None

    @property
    def status(self) -> Status:
        if self.state == "closed":
            return CLOSED
        if self.is_put_right or self.is_dismissed:
            return SETTLED
        if self.cleared_on:
            return CLEARED._replace(next_step="corrected") if self.check_result == DATA_ENTRY else CLEARED
        if self.state != "checked":
            return OPEN if self.state == "open" else ACKNOWLEDGED
        if self.check_result == DATA_ENTRY:
            return AWAITING_CORRECTION
        return OVER if self.has_ended else AWAITING_REPAIR

    @property
    def version(self) -> int:
        """Grows with every entry about the case."""
        return self.entries[-1].number
