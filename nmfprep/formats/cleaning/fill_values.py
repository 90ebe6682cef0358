"""Recognising a fill value that a file does not declare: a customary number, or a repeated spectrum."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nmfprep.formats.source import Source

CUSTOMARY_LOW = (-99, -999, -999.9, -9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768, -(2**31))
CUSTOMARY_HIGH = (9999, 99999, 32767, 65535, 2**31 - 1, 2**32 - 1)
APART = 2  # a customary value stands apart if it is this many times the next one
REMOTE = 1e6  # any value does if it is this many times every other, and at least HUGE_FILL
HUGE_FILL = 1e18
FLOAT32_ERROR = 1e-7  # relative: −9999.9 is not stored exactly
FEWEST_COPIES = 3
RESAMPLED_COPIES = 9  # nearest-neighbour resampling may repeat a real pixel this often
SPECTRUM_APART = 4  # the sum of a fill spectrum is this many times that of the next pixel
SCALED_FILLS = (65535, 32767, -32767, -32768, -9999)  # what a flat fill spectrum may be a tenth of, and so on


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
        # Counting a value and finding the next one costs more sweeps, so it is done only for a likely fill value.
        if low < 0:
            is_low = stored == low
            times[low] = np.count_nonzero(is_low)
            times.setdefault(np.where(is_low, high, stored).min(), 0)
        if float(high) in CUSTOMARY_HIGH or float(high) >= HUGE_FILL:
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
        customary = low.value <= -HUGE_FILL or any(np.isclose(low.value, CUSTOMARY_LOW, FLOAT32_ERROR))
        # Noise does not repeat one value that is about as negative as the brightest is positive.
        # Packed values are another matter, as their offset lifts them.
        repeated = low.times >= bands and -APART * low.value >= high.value and not np.any(source.scene.offset)
        if customary or repeated:
            return low
    if below > 0:
        # One saturated sample is no fill value, so it takes as many as would fill a pixel.
        customary = high.value in CUSTOMARY_HIGH and high.value > APART * below and high.times >= bands
        if customary or high.value >= max(HUGE_FILL, REMOTE * below):
            return high
    return None


class Pixel(NamedTuple):
    total: float  # of its stored values
    times: int  # how many pixels have that total
    peak: float  # its value that is farthest from zero
    is_flat: bool


@dataclass(frozen=True)
class EndPixels:
    """The pixels with the two lowest and the two highest totals, in rising order."""

    pixels: tuple[Pixel, ...] = ()

    @classmethod
    def of(cls, stored: NDArray[Any]) -> Self:
        if stored.dtype.kind != "f":
            return cls()
        totals = stored.sum(axis=1)
        distinct = np.unique(totals[~np.isnan(totals)])
        pixels = []
        for total in sorted({*distinct[:2], *distinct[-2:]}):
            same = np.flatnonzero(totals == total)
            spectrum = stored[same[0]]
            peak = float(spectrum[np.abs(spectrum).argmax()])
            pixels.append(Pixel(float(total), len(same), peak, bool((spectrum == peak).all())))
        return cls(tuple(pixels))

    def __add__(self, other: Self) -> Self:
        joined: dict[float, Pixel] = {}
        for pixel in self.pixels + other.pixels:
            before = joined[pixel.total].times if pixel.total in joined else 0
            joined[pixel.total] = pixel._replace(times=before + pixel.times)
        pixels = sorted(joined.values())
        return type(self)(tuple(pixels if len(pixels) <= 4 else pixels[:2] + pixels[-2:]))


def scaled_fill(ends: EndPixels) -> Pixel | None:
    """The pixel that looks like a fill value that was multiplied by each band's gain, if there is one.

    The sign of it is one spectrum of floats, repeated exactly, far from pixels that do not repeat.
    """
    if len(ends.pixels) < 3:
        return None
    low, above, below, high = (ends.pixels[index] for index in (0, 1, -2, -1))
    if high.total > SPECTRUM_APART * below.total > 0 and _is_repeated(high, below):
        return high
    if (
        -SPECTRUM_APART * low.total > high.total > 0
        and low.total < SPECTRUM_APART * above.total
        and _is_repeated(low, above)
    ):
        return low
    return None


def _is_repeated(pixel: Pixel, neighbour: Pixel) -> bool:
    is_resampled = neighbour.times <= RESAMPLED_COPIES and pixel.times > SPECTRUM_APART * neighbour.times
    if pixel.times < FEWEST_COPIES or (neighbour.times >= FEWEST_COPIES and not is_resampled):
        return False
    if not pixel.is_flat:
        return True
    # Saturated pixels are flat too, and are data. A fill value is a customary number times a power of ten.
    powers = [math.log10(pixel.peak / fill) for fill in SCALED_FILLS if pixel.peak / fill > 0]
    return any(abs(power - round(power)) < 1e-6 for power in powers)
