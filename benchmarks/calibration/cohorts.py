"""Hearing cohorts as they are in practice, made of real audiograms with their natural gaps and no-responses."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from benchmarks.calibration.studies import FIRST_DAY, FREQUENCIES, Generator, read_nhanes
from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.calibrated.patterns import pattern_named
from evalqc.detect.calibrated.patterns.planting import Planting
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

YEAR = 364
SLOTS = 2 * len(FREQUENCIES)
_STEP, _FLOOR, _CEILING = 5, -10, 120
_DAY_AT_WORK = 8  # participants


@dataclass(frozen=True)
class People:
    facts: pd.DataFrame  # the covariates
    thresholds: Floats  # (slots, people): each frequency's left ear, then its right

    @classmethod
    def read(cls, file: Path) -> Self:
        rows = read_nhanes(file, with_gaps=True)
        wide = rows.pivot(index="participant", columns=["outcome", "side"], values="value")
        facts = rows.drop_duplicates("participant").set_index("participant").filter(like=COVARIATE_PREFIX)
        return cls(facts.loc[wide.index].reset_index(drop=True), wide.to_numpy().T)


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """Standard deviations are in dB. By default evaluators are alike, and there is a look every week."""

    evaluators: int = 16
    visits: int = 1800  # a year
    years: int = 1
    days_between_looks: int = 7
    spread: float = 0  # between evaluators; they differ by half as much again at each frequency
    wobble: float = 0  # of each evaluator, from quarter to quarter
    habits: bool = False  # evaluators differ in how often they leave a gap or round, and in their own error
    sites: int = 0
    site_spread: float = 0
    batch_spread: float = 0  # a day's participants then come from one workplace
    drift: float = 0  # a year
    season: float = 0  # amplitude
    turnover: bool = False  # each post is refilled once a year
    returning: float = 0  # share of the second half's visits that are returns, to anyone at the site, 2 dB better

    def draw(self, people: People, generator: Generator) -> "Drawn":
        size = self.visits * self.years
        caseloads = generator.uniform(1, 2.5, self.evaluators)
        together = np.arange(size) // (_DAY_AT_WORK if self.batch_spread else 1)
        post = generator.choice(self.evaluators, size, p=caseloads / caseloads.sum())[together]
        day = (
            self.days_between_looks
            * generator.integers(self.years * YEAR // self.days_between_looks, size=size)[together]
        )
        site = post % max(self.sites, 1)
        evaluator = post + self.evaluators * self.turnover * ((day + generator.integers(YEAR, size=size)[post]) // YEAR)
        participant = self._bring_back(site, day, generator)
        person = generator.choice(len(people.facts), size, replace=size > len(people.facts))[participant]

        def effects(sd: float, groups: Codes, rows: int = 1) -> Floats:
            return generator.normal(0, sd, (rows, groups.max() + 1))[:, groups]

        again = participant != np.arange(size)
        shifts = effects(self.spread, evaluator) + effects(self.spread / 2, evaluator, len(FREQUENCIES)).repeat(
            2, axis=0
        )
        shifts += effects(self.wobble, evaluator * 4 * self.years + day // 91) + effects(self.site_spread, site)
        shifts += effects(self.batch_spread, together) + self.drift * day / YEAR - 2 * again
        shifts += self.season * np.sin(2 * np.pi * (day / YEAR + generator.random()))
        if self.returning:
            shifts += effects(2, np.arange(size)) + effects(3, np.arange(size), SLOTS)
        drawn = Drawn(
            people, person, participant, evaluator, site if self.sites else None, day, people.thresholds[:, person]
        )
        drawn = drawn.shifted(shifts, generator)
        return drawn.with_habits(generator) if self.habits else drawn

    def _bring_back(self, site: Codes, day: Codes, generator: Generator) -> Codes:
        participant, is_late = np.arange(len(day)), day >= self.years * YEAR // 2
        for each in range(max(self.sites, 1)):
            early, late = np.flatnonzero((site == each) & ~is_late), np.flatnonzero((site == each) & is_late)
            count = min(round(self.returning * len(late)), len(early))
            participant[generator.permutation(late)[:count]] = generator.permutation(early)[:count]
        return participant


@dataclass(frozen=True)
class Drawn:
    people: People
    person: Codes
    participant: Codes
    evaluator: Codes
    site: Codes | None
    day: Codes
    thresholds: Floats  # (slots, visits)

    def shifted(self, shifts: Floats, generator: Generator) -> "Drawn":
        """No response stays no response."""
        steps = _STEP * np.floor(shifts / _STEP + generator.random(self.thresholds.shape))
        return replace(self, thresholds=(self.thresholds + steps * (self.thresholds < _CEILING)).clip(_FLOOR, _CEILING))

    def with_habits(self, generator: Generator) -> "Drawn":
        gaps, rounding, error = np.exp(generator.normal(0, 0.4, (3, self.evaluator.max() + 1)))[:, self.evaluator]
        values = self.shifted(1.5 * error * generator.normal(size=self.thresholds.shape), generator).thresholds
        to_ten = values + values % 10 * generator.choice([-1, 1], values.shape)
        values = np.where(generator.random(values.shape) < 0.1 * rounding, to_ten, values)
        return replace(self, thresholds=np.where(generator.random(values.shape) < 0.005 * gaps, np.nan, values))

    def with_pattern(self, name: str, affected: Mask, generator: Generator) -> "Drawn":
        known, values = self.people.thresholds, self.thresholds.copy()
        low, median, high = np.nanquantile(known, [0.25, 0.5, 0.75], axis=1, keepdims=True)
        outcome, side = np.divmod(np.arange(SLOTS), 2)
        planting = Planting(
            values=values[:, affected],
            outcome=outcome,
            side=side,
            grids=np.full((SLOTS, 1), _STEP),
            medians=median,
            scatters=(high - low) / 1.349,
            ceilings=np.full((SLOTS, 1), _CEILING),
            generator=generator,
            maxima=_CEILING,
        )
        values[:, affected] = pattern_named(name).plant(planting).clip(_FLOOR, _CEILING)
        return replace(self, thresholds=values)

    def rows(self) -> pd.DataFrame:
        slot, visit = np.divmod(np.arange(self.thresholds.size), len(self.day))

        def labels(codes: Codes, prefix: str) -> pd.Categorical:
            return pd.Categorical.from_codes(codes[visit], [f"{prefix}{code}" for code in range(codes.max() + 1)])

        rows = self.people.facts.take(self.person[visit]).reset_index(drop=True)
        return rows.assign(
            participant=pd.Categorical(self.participant[visit]),
            evaluator=labels(self.evaluator, "E"),
            **({} if self.site is None else {"site": labels(self.site, "S")}),
            date=(FIRST_DAY + self.day[visit]).astype("datetime64[ms]"),
            outcome=pd.Categorical.from_codes(slot // 2, [f"{hertz} Hz" for hertz in FREQUENCIES]),
            side=pd.Categorical.from_codes(slot % 2, ["left", "right"]),
            value=self.thresholds.ravel(),
            before_fix=False,
        )
