"""Telling artefacts from rare materials. Both fit the scene badly, but only an artefact has a simple cause.

A PCA of the ordinary rows describes the scene. A row that it explains badly is an outlier if one fault accounts for
that: a jump in a few bands (a spike, a cosmic ray, a stripe), a flat top (saturation), or too high a gain (a hot
pixel). Every other such row may be a rare material, and is kept.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nmfprep.core.blocks import Block, Flags, Floats, Indices, LeftOut, join, strips
from nmfprep.core.columns import reciprocal
from nmfprep.core.products import narrow_product
from nmfprep.tuning.noise import FEWEST, LEAST_SUPPORT, ROUND_OFF, Noise, principal_axes

DIRECTIONS = 16  # the most that describe the scene; also at most a quarter of the rows or of the bands
TRIMMINGS = 4
UNUSUAL = 2.5  # times what the ordinary rows reach, in any of the measures below
# A jump in the residual must also be this share of the row's peak, or it could do no harm, and this share of its
# largest residual, as a real peak rises over several bands.
JUMP_OF_PEAK, JUMP_OF_RESIDUAL = 0.1, 0.5
# And it must be this many times the misfit that is left without this share of the bands: a new material fits nowhere.
JUMP_OF_MISFIT, FAULTY = 10.0, 0.1
FLAT = 0.05  # the share of the bands that equal the peak in a saturated row
RARE_KINDS, RARE_PER_KIND = 32, 12


class Rare(NamedTuple):
    """The most unusual rows of each kind, so that one rare material cannot crowd out another."""

    block: Block
    distances: Floats
    kinds: Indices

    @classmethod
    def none_of(cls, block: Block) -> "Rare":
        return cls(Block(block.rows[:0].copy(), block.values[:0].copy()), np.zeros(0), np.zeros(0, np.int64))

    def merge(self, other: "Rare") -> "Rare":
        block = join(self.block, other.block)
        return Rare(
            block, np.append(self.distances, other.distances), np.append(self.kinds, other.kinds)
        ).thinned()

    def thinned(self) -> "Rare":
        order = np.lexsort((self.block.rows, -self.distances, self.kinds))
        kinds = self.kinds[order]
        keep = order[np.arange(len(order)) - np.searchsorted(kinds, kinds) < RARE_PER_KIND]
        return Rare(
            Block(self.block.rows[keep], self.block.values[keep]), self.distances[keep], self.kinds[keep]
        )


@dataclass(frozen=True)
class OutlierModel:
    """What is ordinary in an m×n matrix. Its methods take rows whose noisy bands have been set to zero."""

    noisy_bands: Indices
    basis: Floats  # (n, k)
    variances: Floats  # (k + 1,) along each direction, and along each of the others
    brightness: float  # the mean of the rows' sums
    power: int  # of the brightness, to which the noise's variance is proportional
    peak: float  # of a bright ordinary row
    # The limits beyond which a row is unusual:
    shape_limit: float  # for the squared Mahalanobis distance within the basis
    misfit_limit: float  # for the squared residual
    relative_limits: Floats  # for those two, relative to the row's squared norm
    jump_limit: float | None  # for a step in the residual; None if the columns have no order

    def judge(self, block: Block, unseen: Flags | bool = False) -> tuple[Flags, Rare]:
        """Which rows are outliers, and the most unusual of the others among those that are ``unseen``."""
        rows = block.values
        scores = narrow_product(rows, self.basis)
        shape, misfit = self._distances(rows, scores)
        unusual = (shape > self.shape_limit) | (misfit > self.misfit_limit)
        suspects = np.flatnonzero(unusual | self._may_jump(rows, scores, misfit))
        outliers = np.zeros(len(rows), bool)
        if not len(suspects):
            return outliers, Rare.none_of(block)
        outliers[suspects] = self._is_artefact(rows[suspects], unusual[suspects])
        rare = unusual & unseen & ~outliers
        distances = shape[rare] + misfit[rare] / self.variances[-1]
        found = Block(block.rows[rare], block.values[rare])
        return outliers, Rare(found, distances, self._kinds(rows[rare])).thinned()

    def _distances(self, rows: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """Each row's squared Mahalanobis distance within the basis, and its squared residual."""
        misfit = np.maximum(np.vecdot(rows, rows) - np.einsum("ij,ij->i", scores, scores), 0.0)
        return scores**2 @ (1 / self.variances[:-1]), misfit

    def _may_jump(self, rows: Floats, scores: Floats, misfit: Floats) -> Flags:
        """Rule out most rows cheaply. A step is at most √2 times the residual's norm, and at most its range."""
        limit = self.jump_limit or np.inf
        possible, directions = misfit > limit**2 / 2, np.ascontiguousarray(self.basis.T)
        for part in strips(rows):
            if possible[part].any():
                residuals = scores[part] @ directions
                residuals -= rows[part]
                # The range of a whole strip is found several times sooner than that of each row.
                possible[part] &= np.ptp(residuals) > limit and np.ptp(residuals, axis=1) > limit
        return possible

    def _residuals(self, rows: Floats) -> Floats:
        return rows - (rows @ self.basis) @ self.basis.T

    def _gains(self, rows: Floats) -> Floats:
        """How much brighter than the mean each row is, and 1 if it is not."""
        return np.maximum(rows.sum(axis=1) / self.brightness, 1.0)

    def _jumps(self, rows: Floats) -> tuple[Floats, Floats]:
        """Each row's residuals, and the largest step among them."""
        residuals = self._residuals(rows)
        return residuals, np.abs(np.diff(np.delete(residuals, self.noisy_bands, axis=1))).max(axis=1)

    def _is_artefact(self, rows: Floats, unusual: Flags) -> Flags:
        peaks, gains = rows.max(axis=1), self._gains(rows)
        ties = (rows == peaks[:, None]).sum(axis=1)
        saturated = unusual & (peaks >= self.peak) & (ties > max(2, FLAT * rows.shape[1]))
        # A gain multiplies the noise too. A bright particle has only its own noise, or a shape that others lack.
        shape, misfit = self._distances(rows, rows @ self.basis)
        hot = (peaks > UNUSUAL * self.peak) & (misfit > self.misfit_limit * gains**self.power)
        hot &= (_relative(rows, shape, misfit) <= self.relative_limits).all(axis=1)
        residuals, jumps = self._jumps(rows)
        sudden = jumps > np.maximum(
            (self.jump_limit or np.inf) * gains ** (self.power / 2), JUMP_OF_PEAK * peaks
        )
        sudden &= jumps > JUMP_OF_RESIDUAL * np.abs(residuals).max(axis=1)
        for i in np.flatnonzero(sudden):
            sudden[i] = jumps[i] > JUMP_OF_MISFIT * self._sound_misfit(rows[i], residuals[i])
        return saturated | hot | sudden

    def _sound_misfit(self, row: Floats, residual: Floats) -> float:
        """The root mean square residual of a row that is fitted without its worst bands."""
        sound = np.argsort(np.abs(residual))[: -math.ceil(FAULTY * len(row))]
        basis = self.basis[sound]
        weights = np.linalg.solve(basis.T @ basis + ROUND_OFF**2 * np.eye(basis.shape[1]), row[sound] @ basis)
        return float(np.sqrt(np.mean((row[sound] - basis @ weights) ** 2)))

    def _kinds(self, rows: Floats) -> Indices:
        """Rows that are unusual in the same way lie nearest to the same one of some fixed directions."""
        scales = 1 / np.sqrt(self.variances)
        whitened = scales[-1] * self._residuals(rows) + ((rows @ self.basis) * scales[:-1]) @ self.basis.T
        return (whitened @ _fixed_directions(len(self.basis))).argmax(axis=1)


@lru_cache(maxsize=1)
def _fixed_directions(bands: int) -> Floats:
    return np.random.default_rng(0).standard_normal((bands, RARE_KINDS))


def learn_outlier_model(rows: Floats, noise: Noise) -> OutlierModel | None:
    """Learn what is ordinary from the rows that the ``noise`` was measured on. None if they are too few to tell."""
    noisy = _noisy_bands(noise)
    used = np.setdiff1d(np.flatnonzero(noise.levels), noisy)
    if min(len(rows), len(used)) < FEWEST:
        return None
    # One more direction has room for a material whose rows are all copies, which the noise model counts once.
    count = min(noise.above_noise + (len(rows) > noise.row_count), DIRECTIONS, min(rows.shape) // 4)
    rows = LeftOut(columns=noisy).zeroed(rows)
    # Artefacts that enter the PCA basis go undetected. So refit without the rows that could hold up a direction.
    for trimmings in range(TRIMMINGS + 1):
        variances, basis = principal_axes(rows, count)
        variances = variances.clip(ROUND_OFF**2 * variances[0])
        scores = (rows @ basis) ** 2
        misfit = np.einsum("ij,ij->i", rows, rows) - scores.sum(axis=1) + ROUND_OFF**2 * variances[0]
        common = scores @ (1 / variances) < count + 1 / LEAST_SUPPORT
        common &= np.abs(misfit) <= np.abs(misfit).mean() / LEAST_SUPPORT
        if common.all() or trimmings == TRIMMINGS:
            break
        rows = rows[common]
    rest = (np.vdot(rows, rows) / len(rows) - variances.sum()) / (len(used) - count)
    variances = np.append(variances, max(rest, ROUND_OFF**2 * variances[0]))
    peak, brightness = float(np.quantile(rows.max(axis=1), 0.9)), float(np.abs(rows.sum(axis=1)).mean())
    model = OutlierModel(
        noisy, basis, variances, brightness or 1.0, noise.power, peak, 0.0, 0.0, np.zeros(2), None
    )

    shape, misfit = model._distances(rows, rows @ basis)
    jumps = model._jumps(rows)[1] / model._gains(rows) ** (noise.power / 2)
    least = max(UNUSUAL * np.quantile(jumps, 0.9), JUMP_OF_PEAK * np.median(rows.max(axis=1)))
    return replace(
        model,
        shape_limit=UNUSUAL * float(np.quantile(shape, 0.99)),
        misfit_limit=UNUSUAL * float(max(np.quantile(misfit, 0.9), variances[-1] * rows.shape[1])),
        relative_limits=UNUSUAL * np.quantile(_relative(rows, shape, misfit), 0.99, axis=0),
        jump_limit=float(least) if _has_order(noise.mean[used]) else None,
    )


def _relative(rows: Floats, *distances: Floats) -> Floats:
    return np.column_stack(distances) * reciprocal(np.einsum("ij,ij->i", rows, rows))[:, None]


def _has_order(spectrum: Floats) -> bool:
    """Whether neighbouring columns are more alike than any two. Otherwise a jump between them means nothing."""
    return bool(np.abs(np.diff(spectrum)).mean() < np.abs(spectrum - spectrum.mean()).mean())


def _noisy_bands(noise: Noise) -> Indices:
    """Bands that hold no signal, and far more noise than those that do, even if their values were counts."""
    sound = noise.varies & (noise.mean > 0)
    if sound.sum() < FEWEST or not _has_order(noise.mean[sound]):
        return np.zeros(0, np.int64)
    usual = np.quantile(noise.levels[sound], 0.9)
    counted = np.sqrt(np.median(noise.levels[sound] ** 2 / noise.mean[sound]) * noise.mean.clip(0))
    return np.flatnonzero(~noise.varies & (noise.levels > UNUSUAL * np.maximum(usual, counted)))
