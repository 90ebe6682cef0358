"""A generated landscape whose materials are known: water, woods, fields, outcrops and a village."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from nmfprep.core.blocks import Flags, Floats
from nmfprep.unmixing.abundances import peak_one

SIDE = 128  # pixels
DECIBELS = 40.0  # the ratio of signal to noise
WAVELENGTHS = np.arange(400.0, 2451.0, 10.0)  # nm
VAPOUR = ((1350, 1440), (1800, 1950))  # nm; the air is opaque here, so these bands hold only noise
BLUR = 0.6  # of the optics, in pixels
HOUSES = 34


class KnownScene(NamedTuple):
    cube: Floats  # (SIDE, SIDE, bands) reflectance with noise, not below zero
    wavelengths: Floats  # (bands,) nm
    good_bands: Flags  # (bands,)
    names: tuple[str, ...]
    spectra: Floats  # (r, bands)
    abundances: Floats  # (SIDE, SIDE, r), in the convention of `abundances.unmix`


def generate_scene(seed: int = 0) -> KnownScene:
    rng = np.random.default_rng(seed)
    materials, cover = _spectra(WAVELENGTHS), _cover(rng)
    spectra = np.array(list(materials.values()))
    good = ~np.any([(low <= WAVELENGTHS) & (high >= WAVELENGTHS) for low, high in VAPOUR], axis=0)
    shade = 1 + 0.08 * np.tanh(_field(rng, 6))
    weights = np.stack([cover[name] * shade for name in materials], axis=2) * spectra.max(axis=1)
    clean = weights @ peak_one(spectra) * good
    noise = (
        np.sqrt(np.mean(clean[..., good] ** 2)) * 10 ** (-DECIBELS / 20) * rng.standard_normal(clean.shape)
    )
    abundances = weights / weights.sum(axis=2, keepdims=True)
    return KnownScene((clean + noise).clip(0), WAVELENGTHS, good, tuple(materials), spectra, abundances)


def _spectra(nm: Floats) -> dict[str, Floats]:
    """Likenesses of real materials, from edges and absorption features at about the right places."""

    def rise(centre: float, width: float) -> Floats:
        return expit((nm - centre) / width)

    def bump(centre: float, width: float) -> Floats:
        return np.exp(-0.5 * ((nm - centre) / width) ** 2)

    def absorbed(*features: tuple[float, float, float]) -> Floats:
        return np.prod([1 - depth * bump(centre, width) for centre, width, depth in features], axis=0)

    leaf = 0.03 + 0.07 * bump(552, 32) + 0.47 * rise(718, 14) - 0.17 * rise(1340, 70) - 0.16 * rise(1870, 60)
    return {
        "vegetation": leaf
        * absorbed((975, 35, 0.07), (1195, 45, 0.13), (1450, 65, 0.55), (1940, 85, 0.7), (2500, 130, 0.7)),
        "soil": (0.03 + 0.16 * rise(580, 70) + 0.24 * rise(1050, 240))
        * absorbed((1920, 55, 0.2), (2205, 26, 0.2), (2520, 130, 0.3)),
        "water": 0.008 + 0.13 * bump(520, 105) + 0.015 * bump(805, 25),
        "limestone": (0.3 + 0.25 * rise(450, 70) - 0.1 * rise(1500, 350))
        * absorbed((1995, 28, 0.14), (2160, 24, 0.08), (2335, 36, 0.42)),
        "roof tile": (0.05 + 0.29 * rise(590, 18) + 0.2 * rise(1130, 70) - 0.1 * rise(1750, 200))
        * absorbed((870, 85, 0.38)),
    }


def _field(rng: np.random.Generator, length: float) -> Floats:
    """Random relief of unit variance, with features of about ``length`` pixels and finer ones on top."""
    octaves = (gaussian_filter(rng.standard_normal((SIDE, SIDE)), length / k) / k**2 for k in (1, 2, 4))
    relief = np.sum(list(octaves), axis=0)
    return (relief - relief.mean()) / relief.std()


def _cover(rng: np.random.Generator) -> dict[str, Floats]:
    """The share of each pixel's area that each material covers. Each layer is painted over those before."""
    y, x = np.indices((SIDE, SIDE)) / SIDE
    u, v = 0.94 * x + 0.34 * y, 0.94 * y - 0.34 * x + 0.34  # along the boundaries of the fields
    river = np.abs(x - 0.62 + 0.3 * y - 0.08 * np.sin(10 * y) + 0.012 * _field(rng, 7)) - 0.018
    lake = np.hypot(x - 0.33, 1.3 * (y - 0.8)) - 0.15 + 0.025 * _field(rng, 7)
    shore = np.minimum(river, lake)

    crops = rng.choice([0.0, 0.0, 0.25, 0.5, 0.8], (10, 14))[(6 * u).astype(int), (9 * v).astype(int)]
    woods = expit(4 * (_field(rng, 8) + 2.4 * (0.42 - x) + 1.2 * np.exp(-shore / 0.04) - 0.3))
    roofs = np.zeros((SIDE, SIDE))
    for a, b in zip(*np.divmod(rng.choice(49, HOUSES, replace=False), 7), strict=True):
        half_width, half_height = rng.uniform(0.013, 0.023, 2)
        roofs[(np.abs(u - 0.8 - 0.055 * a) < half_width) & (np.abs(v - 0.5 - 0.055 * b) < half_height)] = 1
    layers = {
        "vegetation": np.maximum(crops, woods),
        "limestone": expit(3 * (_field(rng, 5) + 3 - 12 * np.hypot(x - 0.14, y - 0.16))),
        "roof tile": roofs,
        "water": expit(-shore / 0.004),
    }
    cover = {"soil": np.ones((SIDE, SIDE))}
    for name, layer in layers.items():
        cover = {below: share * (1 - layer) for below, share in cover.items()} | {name: layer}
    return {name: gaussian_filter(share, BLUR) for name, share in cover.items()}
