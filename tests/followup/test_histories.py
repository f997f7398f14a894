"""Random faults, nights, checks, changes of mind and renames, held to a plain model of who was affected.

The findings come from a model that knows the truth and blurs it, and the ledger is in memory. All else is the product.
"""

import datetime as dt
import json
import random
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pandas as pd
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from evalqc.followup.exports.marks import IndexedRows, Marker
from evalqc.study.cases.check import is_fault
from evalqc.study.cases.decide import decide
from evalqc.study.cases.findings import Finding
from evalqc.study.cases.fold import fold
from evalqc.study.cases.judgement import repairs_by
from evalqc.study.cases.matching import Tonight, share_out
from evalqc.study.cases.steps import Occasion, Statement, StepError, take_step
from evalqc.study.store.ledger import Entry
from evalqc.study.subject import Subject

FIRST_DAY = dt.date(2025, 1, 1)
OUTCOMES = ("low", "high")
SUBJECTS = [("evaluator", 0), ("evaluator", 1), ("device", 0)]
LEAST_VISITS = 3  # from which a fault is found
NO_STORE = SimpleNamespace(runs=None, ledger=SimpleNamespace(remember=lambda *_: {}))


def date(day):
    return None if day is None else FIRST_DAY + dt.timedelta(days=day)


@dataclass(frozen=True)
class Visit:
    day: int
    evaluator: int

    @property
    def device(self):
        """Evaluator 0 has device 0, and evaluator 1 shares it every other day."""
        return self.evaluator * (self.day % 2)


@dataclass(eq=False)
class TrueFault:
    kind: str
    who: int
    outcomes: tuple
    size: int
    first: int
    last: int | None = None
    seen_in: set = field(default_factory=set)  # the visits that a finding has rested on

    def is_theirs(self, visit):
        return getattr(visit, self.kind) == self.who

    def affects(self, visit):
        return self.is_theirs(visit) and self.first <= visit.day <= (visit.day if self.last is None else self.last)


class Histories(RuleBasedStateMachine):
    @initialize(seed=st.integers(0, 2**16))
    def begin(self, seed):
        self.draws, self.today, self.faults, self.entries, self.findings = random.Random(seed), 40, [], [], []
        self.names = {"evaluator": ["E0", "E1"], "device": ["D0", "D1"]}
        self.cases = []
        self.begin_fault(self.draws.choice(SUBJECTS), OUTCOMES, 10)

    # What happens

    @rule(
        whose=st.sampled_from(SUBJECTS),
        outcomes=st.sampled_from([("low",), ("high",), OUTCOMES]),
        size=st.sampled_from([10, 30, -20]),
    )
    def begin_fault(self, whose, outcomes, size):
        self.faults.append(TrueFault(*whose, outcomes, size, self.today + 1))
        self.night(8)

    @rule()
    def end_fault(self):
        fault = self.draws.choice(self.faults)
        fault.last = fault.last or self.today

    @rule(days=st.sampled_from([1, 10, 45]))
    def night(self, days, is_blurred=True):
        self.today += days
        repairs = repairs_by(self.cases, date(self.today))
        judged = [visit for visit in self.visits if not any(self.leaves_out(repair, visit) for repair in repairs)]
        self.findings = list(filter(None, (self.find(fault, judged, is_blurred) for fault in self.faults)))
        tonight = Tonight(day=date(self.today), left_out=repairs)
        before = self.cases
        for kind, data in decide(before, self.findings, tonight):
            self.append(kind, run_id=f"run {self.today}", day=tonight.day, **data)

        for old, new in zip(before, self.cases, strict=False):
            if old.is_confirmed:
                assert (new.subject, slots_of(new)[: len(old.spells)]) == (old.subject, slots_of(old))
                assert (new.window.first or dt.date.min) <= (old.window.first or dt.date.min)
                assert (new.window.last or dt.date.max) >= (old.window.last or dt.date.max)
        again = [event.kind for event in decide(self.cases, self.findings, tonight)]
        assert not {"case_opened", "case_worsened"} & set(again), "the same findings are news once"

    @rule(kind=st.sampled_from(["evaluator", "device"]))
    def rename(self, kind):
        old = self.names[kind][0]
        self.names[kind][0] += "'"
        self.append("renamed", names={kind: {old: self.names[kind][0]}})
        self.night(1)

    @precondition(lambda self: self.cases)
    @rule(
        step=st.sampled_from(
            [
                {"action": "check", "result": "nothing-found"},
                {"action": "check", "result": "intended"},
                {"action": "check", "result": "data-entry"},
                {"action": "check", "result": "room"},
                {"action": "close", "result": "technique"},
                *({"action": action} for action in ("corrected", "close", "reopen", "acknowledge")),
            ]
        )
    )
    def say_something_that_may_be_wrong(self, step):
        try:
            self.take(self.draws.choice(self.cases), **step)
        except StepError:
            return

    @precondition(lambda self: self.cases)
    @rule(knows_days=st.booleans())
    def find_the_truth(self, knows_days):
        self.check_truly(self.draws.choice(self.cases), knows_days)

    def teardown(self):
        """Staff get everything right in the end. Then nobody in whom a fault was ever seen may be missing."""
        if not hasattr(self, "cases"):
            return
        for case in self.cases:
            if case.state in ("checked", "closed"):
                self.take(case, action="reopen")
        for _ in range(1 + len(self.faults)):
            self.night(1, is_blurred=False)
            for case in [case for case in self.cases if not case.repaired_on]:
                self.check_truly(case, knows_days=False)
        listed = self.listed()
        for fault in self.faults:
            assert fault.seen_in <= {visit for visit, _ in listed}
        assert all(any(fault.is_theirs(visit) for fault in self.faults) for visit, _ in listed)

    # The model

    @property
    def visits(self):
        return [Visit(day, evaluator) for day in range(self.today + 1) for evaluator in (0, 1)]

    def subject(self, kind, who):
        return Subject(**{kind: self.names[kind][who]})

    def leaves_out(self, repair, visit):
        kind = repair.subject.kind
        is_then = (repair.since or dt.date.min) <= date(visit.day) <= repair.fixed_on
        return is_then and self.names[kind][getattr(visit, kind)] == repair.subject.name

    def find(self, fault, judged, is_blurred):
        """Its days are a little off. A flag may lapse, and a device's fault may be blamed on its main user."""
        kind, who, luck = fault.kind, fault.who, self.draws.random() if is_blurred else 1
        affected = list(filter(fault.affects, judged))
        if kind == "device" and luck < 0.3:
            kind, affected = "evaluator", [visit for visit in affected if visit.evaluator == 0]
        if len(affected) < LEAST_VISITS or luck < 0.1:
            return None
        fault.seen_in.update(affected)
        days = [visit.day for visit in judged if getattr(visit, kind) == who]
        first, last, error = affected[0].day, affected[-1].day, 20 / len(affected) ** 0.5
        has_past, is_over = days[0] < first, days[-1] > last + 5
        return Finding.from_row(
            {
                **self.subject(kind, who)._asdict(),
                **{"outcome": fault.outcomes[0], "outcomes": fault.outcomes, "units": ["dB"] * len(fault.outcomes)},
                **{"shift": fault.size, "lower": fault.size - error, "upper": fault.size + error},
                "onset": date(first + self.draws.randint(-1, 1)) if has_past else None,
                "earliest_onset": date(first - self.draws.randint(1, 4)) if has_past else None,
                "until": date(last - self.draws.randint(0, 1)) if is_over else None,
                "latest_until": date(last + self.draws.randint(0, 4)) if is_over else None,
                **{"first_date": date(first), "last_date": date(last), "participants": len(affected)},
                **{f"{each}s": {self.names[each][getattr(visit, each)] for visit in affected} for each in self.names},
                **{"caveat": str(self.faults.index(fault)), "run_id": f"run {self.today}"},
            }
        )

    def check_truly(self, case, knows_days):
        """The check finds the case's first fault, and the repair ends all of that subject's that the case names."""
        named = [self.faults[int(finding.caveat)] for finding in case.findings]
        faults = [fault for fault in named if (fault.kind, fault.who) == (named[0].kind, named[0].who)]
        subject, earlier = self.subject(named[0].kind, named[0].who), case.check_result
        said = {
            "result": "room" if earlier == "device-fault" else "device-fault",
            "subject": None if subject == case.subject == case.found_in else subject,
            "began": date(min(fault.first for fault in faults)) if knows_days else None,
        }
        if not self.take_unless_refused(case, action="check", fixed_on=date(self.today), **said):
            return
        for fault in faults:
            fault.last = fault.last or self.today
        now, listed = self.cases[case.number - 1], self.listed()
        assert is_fault(now.check_result)
        assert (now.corrected_on, now.subject) == (None, subject)
        for fault in faults if knows_days else ():
            assert set(filter(fault.affects, self.visits)) <= {visit for visit, _ in listed}

    # The product

    def append(self, kind, **data):
        data = json.loads(json.dumps(data, default=str, allow_nan=False))
        at = dt.datetime.combine(date(self.today), dt.time(), dt.UTC)
        self.entries.append(Entry(len(self.entries) + 1, at, "tester", kind, data, ""))
        self.cases = fold(self.entries)

    def take(self, case, **said):
        own = share_out(self.cases, self.findings).get(case.number, [])
        occasion = Occasion(today=date(self.today), actor="tester", last_run=f"run {self.today}", findings=own)
        kind, data = take_step(case, Statement(on=date(self.today), why="for the record", **said), occasion)
        self.append(kind, **data)

    def take_unless_refused(self, case, **said):
        try:
            self.take(case, **said)
        except StepError:
            return False
        return True

    def listed(self):
        cells = [(visit, outcome) for visit in self.visits for outcome in OUTCOMES]
        columns = {kind: [names[getattr(visit, kind)] for visit, _ in cells] for kind, names in self.names.items()}
        rows = pd.DataFrame(columns).assign(
            date=np.datetime64(FIRST_DAY) + np.array([visit.day for visit, _ in cells]),
            outcome=[outcome for _, outcome in cells],
            **{"value": 1.0, "side": None, "site": None},
        )
        marker, indexed = Marker(NO_STORE, self.cases), IndexedRows(rows)
        marks = [marker.mark(indexed, case) for case in self.cases if case.is_confirmed and not case.corrected_on]
        return {cells[row] for each in marks for row in each.rows[each.shown]}


def slots_of(case):
    return [(finding.outcomes, finding.side) for finding in case.findings]


TestHistories = Histories.TestCase
TestHistories.settings = settings(max_examples=25, stateful_step_count=14, phases=[Phase.generate])
