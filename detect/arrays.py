"""Array types, and the grouped sums that the solvers are made of."""

from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Floats = NDArray[np.float64]
Codes = NDArray[np.intp]
Mask = NDArray[np.bool_]


def sums(codes: Codes, weights: Floats, size: int) -> Floats:
    """Sums by code along the last axis: (n,) gives (size,), and (p, n) gives (p, size)."""
    if weights.ndim == 1:
        return np.bincount(codes, weights, size).astype(np.float64, copy=False)
    totals = np.empty((len(weights), size))
    for total, row in zip(totals, weights, strict=True):
        total[:] = np.bincount(codes, row, size)
    return totals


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
