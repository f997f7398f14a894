"""Order statistics that stay sensible when values are tied."""

import numpy as np

from evalqc.detect.arrays import Floats

MAD_TO_SD = 1.4826
CLIP = 2.0  # robust standard deviations


def quantile(values: Floats, share: float) -> float:
    """Always one of the values."""
    rank = min(int(share * len(values)), len(values) - 1)
    return float(np.partition(values, rank)[rank])


def median(values: Floats) -> float:
    middle = len(values) // 2
    parted = np.partition(values, middle)
    return float(parted[middle] if len(values) % 2 else (parted[:middle].max() + parted[middle]) / 2)


def limit(deviations: Floats, sds: float = CLIP, keep: float = 0.8) -> float:
    """Where to clip: at so many robust standard deviations, but leaving at least the share `keep` untouched."""
    sizes = np.abs(deviations)
    return max(sds * MAD_TO_SD * quantile(sizes, 0.5), quantile(sizes, keep)) or np.inf


def is_coarse(values: Floats) -> bool:
    """Whether one value makes up half of them, as with yes and no. Clipping would erase the rest."""
    return 2 * int(np.count_nonzero(values == quantile(values, 0.5))) >= len(values)
