"""Values that wrap around, such as an angle or an hour of the day. Their mean says nothing."""

import numpy as np

from evalqc.detect.arrays import Floats

_PERIODS = (2 * np.pi, 24.0, 180.0, 360.0, 1440.0)
_REACH = 0.95  # of the period, from the least value to the largest
_END = 0.03  # of the values, at each end, are left out of their width
_NARROWER = 0.5  # that width, once the two ends are joined
_ROUNDING = 0.01
_FEWEST_VALUES = 20


def period_of(values: Floats) -> float | None:
    """If they gather at both ends of a usual period, which starts at 0 or at minus its half."""
    lowest, highest = (each.reduce(values, axis=None, initial=np.nan) for each in (np.fmin, np.fmax))
    for period in _PERIODS:
        start = -period / 2 if lowest < 0 else 0.0
        fits = start - _ROUNDING <= lowest and highest <= start + period + _ROUNDING
        if fits and highest - lowest >= _REACH * period:
            inner = values[(values > lowest) & (values < highest)]  # a floor and a ceiling would also fill both ends
            if len(inner) < _FEWEST_VALUES:
                return None
            turned = (inner - start + period / 2) % period
            plain, joined = (np.ptp(np.quantile(each, (_END, 1 - _END))) for each in (inner, turned))
            return period if joined < _NARROWER * plain else None
    return None


def explain_wrapping(period: float) -> str:
    return (
        f"Its values seem to wrap around every {period:.4g}, as an angle's do, so their mean says nothing. "
        f"To have it tested, add {period:.4g} to the low ones in the extract, so that they lie beside the high ones."
    )
