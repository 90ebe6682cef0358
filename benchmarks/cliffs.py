"""A seeded sweep for inputs on which `preprocess` is far slower than the job needs.

    python -m benchmarks.cliffs [MOST_BANDS]

Each case changes one thing in a scene of 3,600 pixels. What the job needs is taken to be one Gram product, and for
each column a basis of s rows and columns: s products with every row and column, each of s terms. The time is given
over what those would take at the Gram product's speed. Exits 1 if a case is over the limit, or needed a rescue.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import nmfprep
from benchmarks.timing import fastest, hardware, require
from nmfprep.core.blocks import Floats

PIXELS, MATERIALS = 3600, 5
LIMIT = 10.0
SMALLEST_BASIS = 30  # below this, the fixed cost of each column counts for more than its arithmetic


class Case(NamedTuple):
    bands: int = 100
    epsilon: float = 0.003
    noise: float = 0.003  # of the highest peak
    width: float = 0.2  # of the spectra's peaks, as a share of the bands; narrow ones leave bands of noise
    absent: float = 0.0  # the chance that a material is missing from a pixel
    photons: float = 0.0  # at the highest peak; if given, the values are counts and there is no other noise

    def matrix(self) -> Floats:
        rng = np.random.default_rng(0)
        centres, heights = rng.random((2, MATERIALS, 3, 1))
        spectra = (heights * np.exp(-(((np.linspace(0, 1, self.bands) - centres) / self.width) ** 2))).sum(
            axis=1
        )
        shares = rng.dirichlet(np.ones(MATERIALS), PIXELS) * (rng.random((PIXELS, MATERIALS)) >= self.absent)
        spectra[spectra < 1e-9] = 0.0
        clean = shares @ (spectra / spectra.max())
        if self.photons:
            return rng.poisson(self.photons * clean).astype(float)
        return rng.normal(clean, self.noise).clip(0)

    def __str__(self) -> str:
        changed = [
            f"{name} {value:g}" for name, value in self._asdict().items() if value != getattr(Case(), name)
        ]
        return ", ".join(changed) or "the base case"


def cases(most_bands: int) -> Iterator[Case]:
    for width in (0.2, 0.01):
        base = Case(width=width)
        yield from (base._replace(noise=noise) for noise in (0, 1e-7, 1e-5, 0.003, 0.3))
        yield from (base._replace(absent=absent) for absent in (0.5, 0.9))
        yield from (base._replace(photons=photons) for photons in (0.3, 3, 30, 3000))
        yield from (base._replace(epsilon=epsilon) for epsilon in (0, 1e-6, 0.03, 0.3))
    yield from (Case(bands=bands) for bands in (50, 300, 1000, 3000) if bands <= most_bands)
    yield from (Case(bands=bands, photons=300) for bands in (50, 300, 1000) if bands <= most_bands)
    yield from (Case(bands=bands, width=0.01) for bands in (50, 300) if bands <= most_bands)


def within_limit(case: Case, seconds_per_term: float) -> bool:
    M, began = case.matrix(), time.process_time()
    with warnings.catch_warnings(action="ignore", category=nmfprep.NmfprepWarning):
        pre = nmfprep.preprocess(M, case.epsilon)
    seconds, (m, n) = time.process_time() - began, M.shape
    require(pre.certificate.holds, f"{case}: {pre.certificate!r}")
    used, rescued = np.diff(pre.B.indptr), pre.certificate.rescued.sum()
    terms = m * n * n / 2 + (m + n) * (np.maximum(2.0 * used, SMALLEST_BASIS) ** 2).sum()
    ratio = seconds / (terms * seconds_per_term)
    print(f"{case!s:34}{seconds:8.2f} s{used.mean():8.0f}{used.max():6}{rescued:9}{ratio:12.1f}", flush=True)
    return ratio <= LIMIT and not rescued


def main(most_bands: int = 3000) -> bool:
    print(hardware())
    with threadpool_limits(1):
        M = Case(bands=200).matrix()
        nmfprep.preprocess(M[:, :10].copy())
        seconds_per_term = fastest(partial(np.matmul, M.T, M), 20)[0] / (M.size * 200 / 2)
        print(f"{'':34}{'time':>10}{'columns: mean':>14}{'most':>5}{'rescued':>8}{'over need':>10}")
        verdicts = [within_limit(case, seconds_per_term) for case in cases(most_bands)]
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
