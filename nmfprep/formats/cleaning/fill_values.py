"""Recognising a fill value that a file does not declare: a customary number, far from all the others."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nmfprep.formats.source import Source

CUSTOMARY_LOW = (-99, -999, -999.9, -9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768, -(2**31))
CUSTOMARY_HIGH = (9999, 99999, 32767, 65535, 2**31 - 1, 2**32 - 1)
APART = 2  # a customary value stands apart if it is this many times the next one
REMOTE = 1e6  # any value does if it is this many times every other, and at least ASTRONOMICAL
ASTRONOMICAL = 1e18
FLOAT32_ERROR = 1e-7  # relative: −9999.9 is not stored exactly


class Level(NamedTuple):
    value: float
    times: int


@dataclass(frozen=True)
class Extremes:
    """The two lowest and the two highest distinct stored values, in rising order."""

    levels: tuple[Level, ...] = ()

    @classmethod
    def of(cls, stored: NDArray[Any], low: Any, high: Any) -> Self:
        """``low`` and ``high`` are the least and the greatest of ``stored``."""
        times: dict[Any, Any] = {low: 0, high: 0}
        # Only a suspect is counted and has its neighbour looked for, since that costs more sweeps.
        if low < 0:
            is_low = stored == low
            times[low] = np.count_nonzero(is_low)
            times.setdefault(np.where(is_low, high, stored).min(), 0)
        if float(high) in CUSTOMARY_HIGH or float(high) >= ASTRONOMICAL:
            is_high = stored == high
            times[high] = np.count_nonzero(is_high)
            times.setdefault(np.where(is_high, low, stored).max(), 0)
        return cls(tuple(Level(value.item(), int(times[value])) for value in sorted(times)))

    def __add__(self, other: Self) -> Self:
        both = self.levels + other.levels
        values = sorted({level.value for level in both})
        ends = sorted({*values[:2], *values[-2:]})
        return type(self)(tuple(Level(v, sum(n for value, n in both if value == v)) for v in ends))


def undeclared_fill(extremes: Extremes, bands: int, source: Source) -> Level | None:
    """The stored value that looks like a fill value, if there is one."""
    levels = extremes.levels
    if len(levels) < 2:
        return None
    low, above, below, high = levels[0], levels[1].value, levels[-2].value, levels[-1]
    if low.value < 0 and low.value < APART * above:
        customary = low.value <= -ASTRONOMICAL or any(np.isclose(low.value, CUSTOMARY_LOW, FLOAT32_ERROR))
        # Noise does not repeat one value that is about as negative as the brightest is positive.
        # Packed values are another matter, as their offset lifts them.
        repeated = low.times >= bands and -APART * low.value >= high.value and not np.any(source.scene.offset)
        if customary or repeated:
            return low
    if below > 0:
        # One saturated sample is no fill value, so it takes as many as would fill a pixel.
        customary = high.value in CUSTOMARY_HIGH and high.value > APART * below and high.times >= bands
        if customary or high.value >= max(ASTRONOMICAL, REMOTE * below):
            return high
    return None
