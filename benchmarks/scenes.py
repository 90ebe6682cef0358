"""Scenes whose materials are known: two real ones, and mixtures of library spectra."""

from typing import NamedTuple

import numpy as np
import scipy.io

from benchmarks.datasets import data_file
from nmfprep.core.blocks import Floats


class Scene(NamedTuple):
    pixels: Floats  # (m, n)
    spectra: Floats  # (r, n)
    abundances: Floats  # (m, r)


def _real(cube: str, variable: str, truth: str) -> Scene:
    known = scipy.io.loadmat(data_file(truth))
    pixels = np.ascontiguousarray(scipy.io.loadmat(data_file(cube))[variable].T, float)
    return Scene(pixels, known["M"].T, known["A"].T)


def samson() -> Scene:
    return _real("samson/Samson.mat", "V", "samson/Samson_GT.mat")


def jasper() -> Scene:
    return _real("jasper/jasperRidge2_R198.mat", "Y", "jasper/Jasper_GT.mat")


def mixed(seed: int, decibels: float, purest: float = 1.0, rank: int = 5, count: int = 10_000) -> Scene:
    """Dirichlet(0.3) mixtures of USGS spectra, in which no pixel holds more than ``purest`` of one."""
    rng = np.random.default_rng(seed)
    library = scipy.io.loadmat(data_file("usgs/USGS_pruned_10_deg.mat"))["B"].T
    spectra = library[rng.choice(len(library), rank, replace=False)]
    shares = rng.dirichlet(np.full(rank, 0.3), 10 * count)
    shares = shares[shares.max(axis=1) <= purest][:count]
    clean = shares @ spectra
    noise = np.sqrt((clean**2).mean()) * 10 ** (-decibels / 20) * rng.standard_normal(clean.shape)
    weights = shares * spectra.max(axis=1)  # In the convention of the result: spectra of peak 1.
    return Scene((clean + noise).clip(0), spectra, weights / weights.sum(axis=1, keepdims=True))
