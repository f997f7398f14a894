"""Array types, and the grouped sums that the solvers are made of."""

from contextlib import AbstractContextManager
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csc_array
from threadpoolctl import ThreadpoolController

Floats = NDArray[np.float64]
Codes = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Stands for zero in a denominator. Scores and weights are of the order of 1, whatever the units.
TINY = 1e-12

_MANY_ROWS, _LONG_ROW = 8, 4000


def sums(codes: Codes, weights: Floats, size: int) -> Floats:
    """Sums by code along the last axis: (n,) gives (size,), and (p, n) gives (p, size)."""
    if weights.ndim == 1:
        return np.bincount(codes, weights, size).astype(np.float64, copy=False)
    if len(weights) == 1:
        return sums(codes, weights[0], size)[None]
    totals = np.empty((len(weights), size))
    for total, row in zip(totals, weights, strict=True):
        total[:] = np.bincount(codes, row, size)
    return totals


def running_sums(values: Floats | Mask) -> Floats:
    """Along the last axis: the sum before each entry, and last, of all."""
    running = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=running[..., 1:])
    return running


def count_in_rows(chosen: Mask) -> Codes:
    """(rows, n) gives (rows,). NumPy counts a whole row many times faster than it counts along an axis."""
    if chosen.shape[1] < _LONG_ROW:
        return chosen.sum(axis=1)
    return np.array([np.count_nonzero(row) for row in chosen], dtype=np.intp)


def count_in_columns(chosen: Mask) -> NDArray[np.int32]:
    return chosen.sum(axis=0, dtype=np.int32)


def renumber(codes: Codes) -> tuple[Codes, Codes]:
    """The codes without gaps, in the same order, and the old code of each new one."""
    used = np.bincount(codes) > 0
    return (codes if used.all() else (np.cumsum(used) - 1)[codes]), np.flatnonzero(used)


def distinct_members(groups: Codes, members: Codes, size: int) -> Codes:
    """How many different members each group has."""
    if not len(members):
        return np.zeros(size, dtype=np.intp)
    home = np.full(members.max() + 1, size)
    home[members] = groups
    elsewhere = home[members] != groups  # few or none, which spares sorting every row
    visits = np.unique(members[elsewhere] * size + groups[elsewhere]) % size
    return np.bincount(home, minlength=size + 1)[:size] + np.bincount(visits, minlength=size)


def one_thread() -> AbstractContextManager[object]:
    """Threaded BLAS splits its sums by the number of cores, which would change the last digits between machines."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Grouping:
    """Sums by code of many rows at once."""

    def __init__(self, codes: Codes, size: int) -> None:
        self.codes, self.size = codes, size

    def sum(self, rows: NDArray[Any]) -> Floats:
        """(p, n) gives (p, size). Row by row is quicker for few or long rows, and one sparse product for the rest."""
        if len(rows) < _MANY_ROWS or len(self.codes) > _LONG_ROW:
            return sums(self.codes, rows, self.size)
        return np.ascontiguousarray((self._members @ rows.T).T)

    @cached_property
    def _members(self) -> csc_array:
        count = len(self.codes)
        return csc_array((np.ones(count), self.codes, np.arange(count + 1)), shape=(self.size, count))

    def broadcast(self, by_group: Floats) -> Floats:
        """(p, size) gives (p, n)."""
        return by_group.take(self.codes, axis=-1)


def ratio(numerator: Any, denominator: Any) -> Floats:
    """For sums of weights, which are never negative: an empty sum gives 0."""
    return numerator / np.maximum(denominator, TINY)


def combined(first: Codes, *others: Codes) -> Codes:
    """One code for each combination that occurs, numbered in order of appearance."""
    for other in others:
        if other is others[-1] or other.any():
            first = pd.factorize(first * (other.max(initial=0) + 1) + other)[0]
    return first


def is_first(codes: Codes) -> Mask:
    """Whether each entry is the first with its code."""
    places = np.arange(len(codes))
    first = np.full(codes.max(initial=0) + 1, len(codes))
    first[codes[::-1]] = places[::-1]
    return first[codes] == places


def stable_order(codes: Codes) -> Codes:
    """NumPy sorts the smallest integers by radix, which is several times faster."""
    return np.argsort(codes.astype(np.min_scalar_type(codes.max(initial=0))), kind="stable")
