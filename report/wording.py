"""A finding in plain words, the same in alerts, the report and the terminal. Everything here is plain text."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from evalqc.report.privacy import withhold_size
from evalqc.study.cases.findings import Finding, when
from evalqc.study.cases.kinds import SHIFT
from evalqc.study.settings import Study
from evalqc.study.settings.presets import GENERAL, Preset
from evalqc.study.subject import WHOLE_STUDY
from evalqc.study.words import capitalised, counted, day, listing

_WITHHELD = "stands out, but on too little data for a size to be shown"
_SHARED_CHECKLISTS = {  # these steps come first, by the kind of subject
    "site": (
        "Ask what the whole site shares: its room, equipment, calibration service, protocol and data entry.",
        "Ask whether the site sees different participants from before, or from the other sites.",
    ),
    "study": (
        "Ask what changed for everyone: a service visit, software, a batch of parts, the protocol or the export.",
        "Ask whether the study now sees different participants. If the change was meant, record it as intended.",
    ),
}
_REPEAT_THE_CHECK = "Repeat the check, if you can with another control too."
_SEE_THE_CHECKS = "Start with the fault that the device's own checks show."
_CHECK_THE_ROOM = "Check the room: its noise, its temperature, and anything that has changed there."
_ENTER_IT = "Enter any calibration or new control in the device log, so that the baseline starts again."
_EVENT_UNIT = "events per measurement"
_EVENT_CHECKLIST = (
    "Compare some of the records with their source, those without an event too.",
    "Ask how events are asked for, what counts as one, and how soon they are entered.",
    "Check that a blank or an unasked question is not entered as none, and that no event is entered twice.",
    "Ask whether these participants differ from the others in a way that the covariates miss.",
)


@dataclass(frozen=True)
class Wording:
    """The study's own terms: a measurement other than hearing gets no audiometry words.

    `unit` is the one that every outcome shares, if any. `on(outcome)` speaks in one outcome's own.
    """

    unit: str = ""
    preset: Preset = GENERAL
    units: Mapping[str, str] = field(default_factory=dict)
    own_checklist: tuple[str, ...] = ()  # the study's, for shifts

    @classmethod
    def of(cls, study: Study) -> Self:
        given = {outcome: study.values_of(outcome).unit or "" for outcome in study.outcomes}
        units = {outcome: study.preset.shift_units.get(unit, unit) for outcome, unit in given.items()}
        events = [outcome for outcome in study.outcomes if study.values_of(outcome).kind and not given[outcome]]
        units |= dict.fromkeys(events, _EVENT_UNIT)
        distinct = set(units.values())
        return cls(distinct.pop() if len(distinct) == 1 else "", study.preset, units, study.alerts.checklist or ())

    def on(self, outcome: str, finding: Finding | None = None) -> Self:
        return replace(self, unit=(self.as_of(finding) if finding else self).units.get(outcome, self.unit))

    def as_of(self, finding: Finding) -> Self:
        """A case's finding keeps the units that it was made in."""
        own = {name: self.preset.shift_units.get(unit, unit) for name, unit in finding.unit_by_outcome.items() if unit}
        shared = own.get(finding.outcome, self.unit) if self.unit else ""
        return replace(self, unit=shared, units={**self.units, **own})

    @property
    def evaluator(self) -> str:
        return self.preset.evaluator

    @property
    def device(self) -> str:
        return self.preset.device

    @property
    def decimals(self) -> int | None:
        """The preset's, which are meant for its measurements."""
        return None if self.unit == _EVENT_UNIT else self.preset.decimals

    def noun(self, kind: str) -> str:
        """What the study calls a kind of subject."""
        return {"evaluator": self.evaluator, "device": self.device}.get(kind, kind)

    def subject(self, evaluator: str | None, device: str | None, site: str | None = None) -> str:
        if evaluator is None and device is None:
            return WHOLE_STUDY.name if site is None else f"site {site}"
        return f"{self.device} {device}" if evaluator is None else f"{self.evaluator} {evaluator}"

    def side(self, side: str) -> str:
        return f"{side} {self.preset.side}" if self.preset.side and side in ("left", "right") else side

    def amount(self, value: float) -> str:
        return f"{self.number(value)} {self.unit}".strip()

    def number(self, value: float, like: float | None = None) -> str:
        """One decimal for hearing; otherwise three significant digits, or as many decimals as `like` would get."""
        if not math.isfinite(value):
            return "unknown"
        size = abs(like or value)
        decimals = self.decimals or (1 if size == 0 else max(0, 2 - math.floor(math.log10(size))))
        return f"{round(value, decimals) + 0.0:,.{min(decimals, 12)}f}"

    def headline(self, finding: Finding) -> str:
        """What follows the subject's name, such as `reads 9.8 dB high`."""
        finding = withhold_size(finding)
        if finding.kind.voice == "own words":
            return finding.headline or "shows an unusual pattern"
        if math.isnan(finding.shift):
            return _WITHHELD
        if finding.kind.voice == "events":
            return f"{_tense(finding, 'records', 'recorded')} too {'many' if finding.shift > 0 else 'few'} events"
        words, reads = self.on(finding.outcome, finding), _tense(finding, "reads", "read")
        size, direction = words.amount(abs(finding.shift)), "high" if finding.shift > 0 else "low"
        return f"{reads} {size} {direction}" if words.unit else f"{reads} {direction} by {size}"

    def gist(self, finding: Finding) -> str:
        """The evidence in one line, without the subject's name."""
        finding = withhold_size(finding)
        headline = capitalised(self.headline(finding))
        if finding.kind.voice == "own words":
            return " ".join(filter(None, [f"{headline}.", finding.seen]))
        if math.isnan(finding.shift):
            return f"{headline}."
        period = f"{when(finding.onset, finding.until)}{', and growing' if finding.drifting else ''}"
        others = _other_outcomes(finding)
        many = f"{len(others)} more {self.preset.outcomes} are affected."
        seen = f": {_events_counted(finding)}" if finding.kind.voice == "events" else ""
        return " ".join(
            [f"{headline} {self._place(finding)}{period}{seen}.", *([many] if len(others) > 2 else self._also(finding))]
        )

    def evidence(self, finding: Finding) -> list[str]:
        """What was seen, as sentences: size, place, time, and what can and cannot be told of its source."""
        finding = withhold_size(finding)
        if finding.kind.voice != "own words" and not math.isnan(finding.shift):
            seen = [self._size(finding), *self._also(finding), *self._history(finding)]
        else:
            who = capitalised(self.subject(*finding.subject))
            seen = [f"{who} {self.headline(finding)}.", *filter(None, [finding.seen])]
            seen += _ending(finding) if finding.kind.source != "log" else []  # the log gives its own days
        return [*seen, *self._attribution(finding), *filter(None, [finding.caveat])]

    def action(self, finding: Finding) -> str:
        """Such as `Check audiometer D33 (audiologist A33)`."""
        subject = self.subject(*finding.subject)
        if finding.kind.voice == "events" and finding.subject.kind != "device":
            return f"Check how {subject} records {finding.outcome}"
        if finding.kind.source == "log" and finding.subject.kind != "device":
            return f"Check the {self.device}{f' of {subject}' if finding.evaluator else ''}"
        if finding.device_checks == "steady":
            return f"Check the technique and the room ({subject})"
        if finding.subject == WHOLE_STUDY:
            return "Check what has changed in the whole study"
        if finding.subject.kind == "site":
            return f"Check the equipment and procedures at {subject}"
        if finding.subject.kind == "device":
            return f"Check {subject}"
        if not finding.kind.points_to_device:
            return f"Check the procedure and equipment of {subject}"
        if finding.follows == "person" or not (finding.devices or self.preset.always_has_device):
            return f"Check the technique and equipment of {subject}"
        if len(finding.devices) == 1:
            return f"Check {self.device} {finding.devices[0]} ({subject})"
        return f"Check the {self.device}{'s' if finding.devices else ''} of {subject}"

    def checklist(self, finding: Finding) -> tuple[str, ...]:
        if finding.kind.family != SHIFT:
            from evalqc.detect.calibrated.patterns import checklist_of  # slow to import, and seldom needed

            steps = tuple(checklist_of(finding.pattern))
        elif finding.kind.voice == "events":
            steps = self.own_checklist or _EVENT_CHECKLIST
        elif finding.kind.source == "log":
            return (_REPEAT_THE_CHECK, *(self.own_checklist or self.preset.checklist), _ENTER_IT)
        elif finding.device_checks == "faulty":
            return (_SEE_THE_CHECKS,)
        elif finding.device_checks == "steady":
            steps = (*self.preset.technique_checklist, _CHECK_THE_ROOM, *self.own_checklist)
        elif finding.follows == "person":
            steps = (*self.preset.technique_checklist, *self.own_checklist)
        else:
            steps = self.own_checklist or self.preset.checklist
        return (*_SHARED_CHECKLISTS.get(finding.subject.kind, ()), *steps)

    def _place(self, finding: Finding) -> str:
        side = f", {self.side(finding.side)} only" if finding.side else ""
        alike = _alike(finding)
        is_all = finding.all_outcomes and len(alike) == len(finding.outcomes)
        preposition = "for" if finding.kind.voice == "events" else self.preset.preposition
        return f"{preposition} {f'all {self.preset.outcomes}' if is_all else listing(alike)}{side}"

    def _also(self, finding: Finding) -> list[str]:
        """The outcomes that have a size of their own. An earlier release's finding has none."""
        sizes, others = dict(zip(finding.outcomes, finding.shifts, strict=False)), _other_outcomes(finding)
        if not all(math.isfinite(sizes.get(outcome, math.nan)) for outcome in others):
            return [f"Also affected: {listing(others)}."]
        parts = [
            f"{self.on(outcome, finding).amount(abs(sizes[outcome]))} {'higher' if sizes[outcome] > 0 else 'lower'} "
            f"{self.preset.preposition} {outcome}"
            for outcome in others
        ]
        return [f"Also {listing(parts)}."] if parts else []

    def _size(self, finding: Finding) -> str:
        words, is_high = self.on(finding.outcome, finding), finding.shift > 0
        who = capitalised(self.subject(*finding.subject))
        if finding.kind.voice == "events":
            return f"{who} {self.headline(finding)} {self._place(finding)}: {finding.seen}."
        low, high = (finding.lower, finding.upper) if is_high else (-finding.upper, -finding.lower)
        others = "the other sites" if finding.subject.kind == "site" else "the others"
        against = f"than {others} {self._place(finding)}"
        if finding.basis == "changed":
            past = _tense(finding, "before", "on other days")
            beyond = "" if finding.subject == WHOLE_STUDY else f", beyond any change in {others}"
            against = f"than {past} {self._place(finding)}{beyond}"
        return (
            f"{who} {_tense(finding, 'reads', 'read')} {words.amount(abs(finding.shift))} "
            f"{'higher' if is_high else 'lower'} {against} "
            f"(95% interval {words.number(low, finding.shift)} to {words.number(high, finding.shift)}; "
            f"{counted(finding.participants, 'participant')})."
        )

    def _history(self, finding: Finding) -> list[str]:
        """Since when it shows, and how it compares with ordinary differences."""
        ordinary = f"{self.noun(finding.subject.kind)}s ordinarily differ"
        sentences = []
        if finding.until:
            sentences += _ending(finding)
        elif finding.onset and finding.drifting:
            sentences.append(
                f"It is a slow drift, which began around {day(finding.onset)}. "
                "This size is an average over that time, and the latest measurements are the furthest off."
            )
        elif finding.onset:
            sentences.append(f"The shift began around {day(finding.onset)}.")
        elif finding.first_date and finding.last_date and finding.first_date < finding.last_date:
            shows = "It has always been there, in" if finding.basis == "always" else "It shows in"
            sentences.append(f"{shows} measurements from {day(finding.first_date)} to {day(finding.last_date)}.")
        it_is = _tense(finding, "It is", "It was")
        if finding.beyond_spread:
            sentences.append(f"{it_is} more than {ordinary}.")
        elif finding.beyond_spread is not None:
            but = "; it is the change that stands out" if finding.basis == "changed" else ""
            sentences.append(f"{it_is} not clearly more than {ordinary}{but}.")
        return sentences

    def _attribution(self, finding: Finding) -> list[str]:
        what, people = "shift" if finding.kind.has_size else "pattern", listing(finding.evaluators)
        is_answered = finding.device_checks in ("steady", "faulty") and finding.follows == "inseparable"
        if finding.kind.is_witness or is_answered:
            return []
        if finding.subject == WHOLE_STUDY:
            groups = {"Clearly moved": finding.moved, "Did not move": finding.unmoved}
            return [f"{label}: {listing(names)}." for label, names in groups.items() if names]
        if finding.subject.kind == "site":
            shared = f"The {what} belongs to the site as a whole, not to any one of its {self.evaluator}s."
            return [shared] if len(finding.evaluators) > 1 else []
        if finding.subject.kind == "device" and finding.follows == "inseparable":
            return [f"The data cannot tell the {self.device} from those who used it{f': {people}' if people else ''}."]
        if finding.subject.kind == "device":
            return [f"The {what} follows the {self.device}{f', which was used by {people}' if people else ''}."]
        if not finding.devices:
            return []
        devices = f"{self.device}{'s' if len(finding.devices) > 1 else ''} {listing(finding.devices)}"
        if finding.follows == "device":
            return [f"The {what} follows {devices}, not the person."]
        if finding.follows == "person":
            return [f"The {what} follows the person, not {devices}."]
        return [f"The data cannot tell the person from {devices}."]


def _events_counted(finding: Finding) -> str:
    expected = finding.expected
    figure = f"{expected:,.0f}" if expected >= 10 else f"{expected:.1f}" if expected >= 1 else f"{expected:.2g}"
    return (
        f"{counted(round(finding.observed), 'event')} in {finding.participants:,} people, where {figure} were expected"
    )


def _other_outcomes(finding: Finding) -> list[str]:
    return [outcome for outcome in finding.outcomes if outcome not in _alike(finding)]


def _alike(finding: Finding) -> list[str]:
    """The outcomes to which the finding's own size applies."""
    sizes = dict(zip(finding.outcomes, finding.shifts, strict=False))
    return [
        outcome for outcome in finding.outcomes if outcome == finding.outcome or sizes.get(outcome) == finding.shift
    ] or [finding.outcome]


def _tense(finding: Finding, while_it_lasts: str, once_ended: str) -> str:
    return once_ended if finding.until else while_it_lasts


def _ending(finding: Finding) -> list[str]:
    if not finding.until:
        return []
    began = f"about {day(finding.onset)}" if finding.onset else "their first day"
    people = counted(finding.participants, "participant")
    return [f"It is over. It affected {people}, from {began} until about {day(finding.until)}."]
