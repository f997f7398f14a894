"""What a pattern needs to know to be planted in a simulated study."""

from dataclasses import dataclass

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask


@dataclass(frozen=True, kw_only=True)
class Planting:
    """Arrays of slots are (slots, 1). A pattern's `plant` returns the `values` as the fault would leave them."""

    values: Floats  # (slots, visits) of one evaluator, in order of time; NaN for none
    outcome: Codes  # (slots,)
    side: Codes  # (slots,): -1 for none
    grids: Floats  # NaN for none
    medians: Floats
    scatters: Floats  # the standard deviation between participants
    ceilings: Floats
    generator: np.random.Generator
    maxima: Floats | float = np.inf  # the highest values that can be recorded, where there are any

    def on_grid(self, values: Floats, grids: Floats | None = None) -> Floats:
        """Rounded up or down at random, so that their mean stays where it is."""
        grids = self.grids if grids is None else grids
        return np.where(np.isnan(grids), values, grids * np.floor(values / grids + self.generator.random(values.shape)))

    def raised_by(self, amounts: Floats) -> Floats:
        """On the grid, and short of the highest value, which is another fault."""
        return self.on_grid(np.minimum(self.values + amounts, self.maxima - 2 * np.nan_to_num(self.grids)))

    def noise(self, share: float) -> Floats:
        return share * self.scatters * self.generator.normal(size=self.values.shape)

    def some_visits(self, share: float) -> Mask:
        return self.generator.random(self.values.shape[1:]) < share
