"""Which stored values are no measurement: nodata, values outside the valid range, NaN and infinities."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nmfprep.core.blocks import Flags, Floats, Indices
from nmfprep.formats.source import Scene

# Headers round a nodata value such as −3.4028235e38 to a few digits. From this size on, a value within
# ROUNDING of it, relatively, or beyond it counts as a match.
HUGE = 1e30
ROUNDING = 1e-3


@dataclass(frozen=True)
class Gaps:
    """Finds the gaps in stored values whose last axis holds the chosen bands."""

    nodata: tuple[float, ...]
    band_nodata: Floats | None  # NaN for a band that has none
    low: float
    high: float

    @classmethod
    def of(cls, scene: Scene, bands: Indices | slice) -> Self:
        largest = float(np.finfo(float).max)
        lows = [-largest, scene.valid_min, *(v * (1 - ROUNDING) for v in scene.nodata if v <= -HUGE)]
        highs = [largest, scene.valid_max, *(v * (1 - ROUNDING) for v in scene.nodata if v >= HUGE)]
        return cls(
            scene.nodata,
            None if scene.band_nodata is None else np.array(scene.band_nodata, float)[bands],
            max(low for low in lows if low is not None),
            min(high for high in highs if high is not None),
        )

    def only(self, chosen: Flags) -> Self:
        """The same for some of these bands."""
        return self if self.band_nodata is None else replace(self, band_nodata=self.band_nodata[chosen])

    def __call__(self, values: NDArray[Any]) -> Flags | None:
        """Flags of the same shape, or None where it is cheap to see that there is no gap."""
        is_float = values.dtype.kind == "f"
        limits: Any = np.finfo(values.dtype) if is_float else np.iinfo(values.dtype)

        def stored(number: float) -> Any:
            """The nearest value of the stored type, so that a float32's −9999.9 finds itself."""
            number = min(max(number, float(limits.min)), float(limits.max))
            if is_float:
                return values.dtype.type(number)
            return int(number) if number % 1 == 0 else number

        low, high = stored(self.low), stored(self.high)
        smallest, largest = limits.min, limits.max
        if values.size and (is_float or self.nodata or low > smallest or high < largest):
            smallest, largest = values.min(), values.max()  # NaN if there is one, which fails every test
        found = [] if low <= smallest and largest <= high else [~((values >= low) & (values <= high))]
        for number in self.nodata:
            fill = stored(number)
            if float(limits.min) <= number <= float(limits.max) and not (fill < smallest or fill > largest):
                found.append(values == fill)
        if self.band_nodata is not None:
            found.append(values == self.band_nodata.astype(values.dtype if is_float else float))
        return reduce(np.logical_or, found) if found else None
