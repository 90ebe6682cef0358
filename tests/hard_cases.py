"""Seeded matrices that are hard on a QP solver, each for its own reason."""

import numpy as np


def smooth_spectra(rng, rank, n):
    x = np.linspace(0, 1, n)
    centres, widths = rng.random((2, rank, 3, 1))
    return 0.05 + np.exp(-(((x - centres) / (0.05 + 0.3 * widths)) ** 2)).sum(axis=1)


def scene(rng, m, n, noise, concentration=0.3):
    M = rng.dirichlet(np.full(5, concentration), m) @ smooth_spectra(rng, 5, n)
    return np.abs(M + noise * rng.standard_normal(M.shape))


def with_copies(rng, m, n):
    M = rng.random((m, n))
    M[:, 3], M[:, 7], M[:, 5], M[2] = 2.5 * M[:, 1], M[:, 1], 0, 0
    return M


CASES = {
    "dense": lambda rng, m, n: rng.random((m, n)),
    "wide": lambda rng, m, n: rng.random((n // 3, n)),
    "sparse": lambda rng, m, n: rng.random((m, n)) * (rng.random((m, n)) < 0.3),
    "binary": lambda rng, m, n: (rng.random((n // 2, n)) < 0.6).astype(float),
    "counts": lambda rng, m, n: rng.poisson(scene(rng, m, n, 0) * 3).astype(float),
    "low rank": lambda rng, m, n: rng.random((m, 4)) @ rng.random((4, n)),
    "sparse low rank": lambda rng, m, n: (rng.random((m, 6)) < 0.4) * 1.0 @ rng.integers(0, 3, (6, n)),
    "copies": with_copies,
    "repeated rows": lambda rng, m, n: rng.random((7, n))[rng.integers(7, size=m)],
    "graded rows": lambda rng, m, n: rng.random((m, n)) * np.logspace(-8, 0, m)[:, None],
    "heavy tails": lambda rng, m, n: np.exp(4 * rng.standard_normal((m, n))),
    "noisy scene": lambda rng, m, n: scene(rng, m, n, 1e-2),
    "quiet scene": lambda rng, m, n: scene(rng, m, n, 1e-5),
    "exact scene": lambda rng, m, n: scene(rng, m, n, 0),
    "float32 scene": lambda rng, m, n: scene(rng, m, n, 0).astype(np.float32).astype(float),
    "near copies": lambda rng, m, n: (
        np.repeat(rng.random((m, n // 2)), 2, axis=1) + 1e-6 * rng.random((m, n // 2 * 2))
    ),
}
