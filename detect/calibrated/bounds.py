"""Clip scaled residuals, so that no single participant or typing error can flag anyone."""

import numpy as np

from evalqc.detect.arrays import Codes, Floats
from evalqc.detect.calibrated import robust

_SPREADS_OF_ROOM = 6
_OUTSTANDING = 4.0  # standard errors


def bounded(
    scaled: Floats, fitted: Codes | slice, coarse: bool, evaluator: Codes | None, rows_each: float = 1.0
) -> tuple[Floats, float]:
    """The clipped values and the usual bound, which is set by the entries `fitted`.

    `evaluator` is given where evaluators ordinarily differ. An outlier is then known only by how far out it lies, so
    the bound makes room for their spread, and more for an evaluator whose values as a whole press against it.
    """
    reach = np.inf if coarse else robust.limit(scaled[fitted])
    if evaluator is None or reach == np.inf:
        return scaled.clip(-reach, reach), reach
    seen, owner, sd = scaled[fitted], evaluator[fitted], reach / robust.CLIP
    counts = np.bincount(owner, minlength=evaluator.max() + 1)
    errors = sd * np.sqrt(rows_each / np.maximum(counts, 1))
    means = np.bincount(owner, seen)[np.flatnonzero(counts)] / counts[counts > 0]
    between = (robust.MAD_TO_SD * robust.median(np.abs(means - robust.median(means)))) ** 2
    reach += _SPREADS_OF_ROOM * float(np.sqrt(max(between - robust.median(errors[counts > 0]) ** 2, 0)))
    pressure = np.abs(np.bincount(owner, seen.clip(-reach, reach), len(counts))) / np.maximum(counts, 1)
    reaches = np.full(len(counts), reach)
    for code in np.flatnonzero((pressure > _OUTSTANDING * errors) & (pressure > reach / 3)):
        reaches[code] += abs(robust.median(seen[owner == code]))
    return scaled.clip(-reaches[evaluator], reaches[evaluator]), reach
