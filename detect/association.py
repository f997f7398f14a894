"""The study's own question: link(mean) = L a + X g + e b + offset, by GEE clustered on the participant.

`e` is the column whose effect `b` is wanted, and X the covariates. L gives each *level* an intercept of its own: one
level for a plain fit, one for each fault's window, or one for each evaluator. This is stage I with L in the place of
the evaluators, so the same solver serves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from evalqc.detect.arrays import Codes, Floats, Mask, one_thread, renumber, sums
from evalqc.detect.design import build_design, compact_codes, positions
from evalqc.detect.families import Family
from evalqc.detect.options import Options
from evalqc.detect.paper.basis import orthonormal_basis
from evalqc.detect.paper.events import EventRows, fit_events
from evalqc.detect.paper.gee import fit_gee
from evalqc.detect.untestable import UntestableError
from evalqc.study.settings.options import Correlation

_NOTHING = 1e-7  # of a column's variation: less than this within the levels is rounding error


class InseparableError(UntestableError):
    """The effect cannot be told from the levels and the covariates."""


class Association(NamedTuple):
    """On the link's scale, with an entry for each column of the effect."""

    coefficients: Floats
    standard_errors: Floats  # from the sandwich
    correlation: Correlation  # the working correlation that was used

    @property
    def interval(self) -> tuple[Floats, Floats]:
        margins = ndtri(0.975) * self.standard_errors
        return self.coefficients - margins, self.coefficients + margins


@dataclass(frozen=True)
class Question:
    """The arrays that every analysis of one effect shares."""

    values: Floats  # (N,)
    participant: Codes
    position: Codes | None
    offset: Floats
    design: Floats  # (N, p): X, and last the columns of the effect
    terms: list[str]  # the effect's columns: its name, or NAME[LEVEL] for each category but the first
    family: Family
    correlation: Correlation

    @classmethod
    def of(
        cls, rows: pd.DataFrame, effect: str, covariates: Sequence[str], family: Family, correlation: Correlation
    ) -> Self:
        """`rows` are measurements, with no blank in their value or covariates."""
        design, participant = build_design(rows, [*covariates, effect]), compact_codes(rows["participant"])
        is_effect = np.array([column.term == effect for column in design.columns])
        return cls(
            values=rows["value"].to_numpy(dtype=np.float64),
            participant=participant,
            position=positions(rows, participant) if correlation == "unstructured" else None,
            offset=np.log(rows["exposure"].fillna(1).to_numpy(dtype=np.float64)),
            design=design.matrix[:, np.argsort(is_effect, kind="stable")],
            terms=[column.label for column in design.columns if column.term == effect],
            family=family,
            correlation=correlation,
        )

    def fit(self, levels: Codes, kept: Mask) -> Association:
        """On the rows `kept`. Raises UntestableError, naming the cause."""
        if not kept.any():
            raise UntestableError("No measurement is left.")
        rows = EventRows(self.values, levels, self.participant, self.design, self.position, self.offset).where(kept)
        count = len(self.terms)
        with one_thread():
            separable = _separable(rows.covariates, rows.evaluator)
            if not separable[-count:].all():
                raise InseparableError
            rows = rows._replace(covariates=rows.covariates[:, separable])
            fit = (
                fit_events(rows, self.family, Options(correlation=self.correlation, variance="sandwich"))
                if self.family.counts_events
                else fit_gee(*rows[:4], correlation=self.correlation, variance="sandwich", position=rows.position)
            )
        if np.isnan(fit.coefficients[-count:]).any():
            raise UntestableError("There are too few events: in one of the groups compared, every value is the same.")
        return Association(fit.coefficients[-count:], fit.coefficient_errors[-count:], fit.correlation)


def _separable(design: Floats, levels: Codes) -> Mask:
    """The columns that add something to the levels and the columns before them. A site adds nothing to evaluators."""
    within = design - (sums(levels, design.T, levels.max() + 1) / np.bincount(levels)).T[levels]
    within[:, within.std(axis=0) <= _NOTHING * design.std(axis=0)] = 0
    within[:, np.ptp(design, axis=0) == 0] = 0
    return orthonormal_basis(np.zeros(len(levels)), within).kept


def line_up(visit: Codes, outcome: Codes, outcomes: int) -> Codes:
    """(rows, outcomes): the measurements to average, one of each outcome. A visit that lacks one gives no row.

    Where a visit has replicates, the first of each outcome go together, then the second.
    """
    if not len(visit):
        return np.empty((0, outcomes), dtype=np.intp)
    replicate = pd.Series(visit).groupby([visit, outcome]).cumcount().to_numpy()
    row = renumber(visit * (replicate.max() + 1) + replicate)[0]
    places = np.full((row.max() + 1, outcomes), -1, dtype=np.intp)
    places[row, outcome] = np.arange(len(row))
    return places[(places >= 0).all(axis=1)]
