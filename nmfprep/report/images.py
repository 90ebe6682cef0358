"""Maps as PNG files with a palette, which keeps them small, and the colour of each material."""

import io

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import hsv_to_rgb, to_hex, to_rgba_array
from numpy.typing import NDArray
from PIL import Image

from nmfprep.core.blocks import Floats

LEVELS = 127  # of a colour scale; the eye tells no more apart, and each further bit is noise to store
SETTLED_PIXELS = 20_000  # a palette is refined until fewer pixels than this change their entry
ABUNDANCE_SCALE, RESIDUAL_SCALE, BAND_SCALE = "viridis", "magma", "gray"
_COLOURS = (
    *("#8b6bc2", "#2f9e6e", "#e8a03d", "#cf4a4a", "#2a7ab9", "#c9b422"),
    *("#38b6cf", "#dc7fb8", "#8a5a3c", "#6b7785", "#93c24a", "#2b3f8c"),
)


def colour(material: int) -> str:
    if material < len(_COLOURS):
        return _COLOURS[material]
    return to_hex(tuple(hsv_to_rgb((material * 0.618 % 1, 0.6, 0.55 + 0.15 * (material % 3)))))


def scale_stops(scale: str) -> list[str]:
    return [to_hex(stop) for stop in colormaps[scale](np.linspace(0, 1, 9))]


def upper_end(values: Floats) -> float:
    """A top for a colour scale that a few outliers do not set."""
    positive = values[values > 0]
    return float(np.quantile(positive, 0.995)) if positive.size else 1.0


def map_png(values: Floats, scale: str, top: float) -> bytes:
    """``values`` (h, w) from 0 to ``top``. NaN is transparent."""
    levels = np.rint((np.nan_to_num(values) / top).clip(0, 1) * (LEVELS - 1))
    image = Image.fromarray(np.where(np.isnan(values), LEVELS, levels).astype(np.uint8))
    image.putpalette(colormaps[scale](np.linspace(0, 1, LEVELS), bytes=True)[:, :3].tobytes() + bytes(3))
    return _png(image, transparency=LEVELS)


def blend_png(abundances: Floats) -> bytes:
    """All maps (h, w, r) in one: each pixel mixes the materials' colours, the leading ones most."""
    emphasis = np.nan_to_num(abundances) ** 2
    total = emphasis.sum(axis=2, keepdims=True)
    colours = to_rgba_array([colour(k) for k in range(abundances.shape[2])])[:, :3]
    mixed: NDArray[np.uint8] = np.rint(255 * emphasis @ colours / np.where(total > 0, total, 1)).astype(
        np.uint8
    )
    reduced = Image.fromarray(mixed).quantize(255, dither=Image.Dither.NONE)
    image = Image.fromarray(np.where(total[..., 0] > 0, np.asarray(reduced), 255).astype(np.uint8))
    image.putpalette(bytes(reduced.getpalette() or ()).ljust(768, b"\0"))
    return _png(image, transparency=255)


def with_palette(png: bytes) -> bytes:
    """The same picture in 256 colours."""
    return _png(
        Image.open(io.BytesIO(png))
        .convert("RGB")
        .quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=SETTLED_PIXELS),
        None,
    )


def _png(image: Image.Image, transparency: int | None) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "PNG", optimize=True, transparency=transparency)
    return buffer.getvalue()
