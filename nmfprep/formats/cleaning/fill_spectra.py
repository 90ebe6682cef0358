"""Recognising a fill value that was multiplied by each band's gain, and so is another number in each band.

What gives it away is one spectrum of floats, repeated exactly, far from pixels that do not repeat.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

FEWEST_COPIES = 3
RESAMPLED_COPIES = 9  # nearest-neighbour resampling may repeat a real pixel this often
APART = 4  # the sum of a fill spectrum is this many times that of the next pixel
SCALED_FILLS = (65535, 32767, -32767, -32768, -9999)  # what a flat fill spectrum may be a tenth of, and so on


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
    """The pixel that looks like a scaled fill value, if there is one."""
    if len(ends.pixels) < 3:
        return None
    low, above, below, high = (ends.pixels[index] for index in (0, 1, -2, -1))
    if high.total > APART * below.total > 0 and _is_repeated(high, below):
        return high
    if -APART * low.total > high.total > 0 and low.total < APART * above.total and _is_repeated(low, above):
        return low
    return None


def _is_repeated(pixel: Pixel, neighbour: Pixel) -> bool:
    is_resampled = neighbour.times <= RESAMPLED_COPIES and pixel.times > APART * neighbour.times
    if pixel.times < FEWEST_COPIES or (neighbour.times >= FEWEST_COPIES and not is_resampled):
        return False
    if not pixel.is_flat:
        return True
    # Saturated pixels are flat too, and are data. A fill value shows by its digits.
    powers = [math.log10(pixel.peak / fill) for fill in SCALED_FILLS if pixel.peak / fill > 0]
    return any(abs(power - round(power)) < 1e-6 for power in powers)
