"""What the sections share: the table's rows, timers, and the check that two answers agree."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Result = TypeVar("Result")


class Row(NamedTuple):
    work: str
    measured: str
    target: str
    met: bool | None  # None where it could not be measured


class DisagreementError(Exception):
    """A fast answer that is wrong counts for nothing."""


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The median wall-clock seconds of the repeats, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def peak_bytes(work: Callable[[], object]) -> int:
    """The most that Python and NumPy held at once during the work, beyond what they held before."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def require_close(what: str, ours: ArrayLike, theirs: ArrayLike, *, rtol: float = 0, atol: float = 0) -> None:
    if not np.allclose(ours, theirs, rtol=rtol, atol=atol):
        gap = np.abs(np.subtract(ours, theirs)).max()
        raise DisagreementError(f"The answers disagree on {what}, by up to {gap:.3g}.")


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
