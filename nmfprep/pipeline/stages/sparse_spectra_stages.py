"""Sparse spectra: Pre-NMF of Mᵀ, which makes the spectra sparse in place of the maps.

The columns of Mᵀ are pixels, and a scene has far too many for one QP each. So the spectra are found from some
hundreds of them, and every pixel is then fitted with those spectra. One pixel's noise would stop every subtraction,
so these are first divided by their noise and projected on the leading directions of the whole sample.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nmfprep.core.blocks import Block, BlockMatrix, Executor, Floats, Indices, in_order, join
from nmfprep.core.columns import reciprocal
from nmfprep.evaluation.stability import stability
from nmfprep.factorization.left_factor import LeftFactor
from nmfprep.factorization.postprocess import postprocess
from nmfprep.factorization.search import Found, factorize
from nmfprep.options.method import Method
from nmfprep.pipeline.engine.memory_run import MemoryRun
from nmfprep.pipeline.engine.run import Run, Stage
from nmfprep.pipeline.engine.stage_arrays import Record, StageGroup, save_fields, save_found
from nmfprep.pipeline.stages import pre_nmf_stages
from nmfprep.pipeline.stages.gram_stage import GRAM
from nmfprep.pipeline.stages.nmf_stages import SETTLE
from nmfprep.tuning.epsilon import Misfit, search_epsilon
from nmfprep.tuning.noise import EDGE_DEVIATIONS
from nmfprep.tuning.projection import Projection

PIXELS, SUBSET = 300, 40  # about this many are preprocessed, and without --subset this many are subtracted
# A projected pixel inside the cone of the others would be left with nothing but the error of its clipping.
LARGEST_ALPHA = 0.99
TIE = 1e-4  # starts whose relative errors differ by less fit equally well


@dataclass(frozen=True)
class Denoising:
    """How the rows that are preprocessed are made from rows of the input."""

    pixels: Indices  # their positions
    row_scales: Floats
    band_scales: Floats
    basis: Floats

    def __call__(self, rows: Floats) -> Floats:
        return (rows / self.band_scales @ self.basis @ self.basis.T / self.row_scales[:, None]).clip(0)


def transposed(rows: Floats, executor: Executor) -> BlockMatrix:
    values = np.ascontiguousarray(rows.T)
    return BlockMatrix.of(Block(np.arange(len(values)), values), executor)


class _Transposed(MemoryRun):
    """The run on Mᵀ. It shares the outer run's ε and QPs, which are stored as any other's."""

    def __init__(self, run: Run) -> None:
        lit = run.sample.where(run.sample.values.max(axis=1) > 0)
        some = lit.where(np.arange(len(lit.rows)) % (1 + len(lit.rows) // max(PIXELS, 20 * run.rank)) == 0)
        pixels = in_order(join(some, run.rare))
        projection = Projection.of(join(lit, run.rare).values, run.noise, run.rank)
        scales = run.noise.row_scales(pixels.values)
        self.denoising = Denoising(pixels.rows, scales, projection.band_scales, projection.basis)
        self.values = self.denoising(pixels.values)
        # The projection leaves this much of the noise, as a share of a pixel's peak.
        self.noise_left = np.sqrt(run.rank / len(lit.rows)) / (np.median(self.values.max(axis=1)) or 1.0)
        options = {"subset": run.method.subset or SUBSET, "alpha": min(run.method.alpha, LARGEST_ALPHA)}
        method = run.method.model_copy(update={"rank": run.rank, **options})
        super().__init__(transposed(self.values, run.executor), method)
        self.execute(GRAM)
        self.groups |= {name: run.groups[name] for name in ("epsilon", "preprocess") if name in run.groups}


def _search_epsilon(run: Run, group: StageGroup) -> Record:
    inner = _Transposed(run)
    # Beyond the reach of the noise, ε cuts into the peaks, at a cost in error that is too small to see.
    misfit, largest = Misfit(inner.noise_left, 0.0), EDGE_DEVIATIONS * inner.noise_left
    return search_epsilon(
        inner.columns, inner.gram, run.rank, inner.method, misfit, run.executor, largest=largest
    ).to_json()


def _preprocess(run: Run, group: Any) -> Record:
    inner = _Transposed(run)
    save_fields(group, inner.denoising)
    group.put("subset", inner.gram.subset)
    return {**pre_nmf_stages.PREPROCESS.compute(inner, group), "pixels": len(inner.values), "denoised": True}


def _nmf(run: Run, group: StageGroup) -> Record:
    inner = _Transposed(run)
    matrix, columns, Mt = inner.matrix, inner.columns, inner.values.T
    found = factorize(matrix, columns, run.rank, run.method, inner.solution.transform)
    # Exact data can be fitted equally well in several ways. The one with the sparsest spectra is meant.
    ties = np.flatnonzero(found.start_errors <= found.start_errors.min() + TIE)
    best = min((found.starts[k] for k in ties), key=lambda start: _density(start(Mt)))

    def with_spectra(factor: LeftFactor) -> LeftFactor:
        return LeftFactor.of(factor(Mt).T * inner.denoising.band_scales)

    polished = postprocess(matrix, columns, best, run.method).left_factor
    found = Found(
        with_spectra(polished), found.start_errors, list(map(with_spectra, found.starts)), found.iterations
    )
    return save_found(group, found, stability(run.columns, found))


def _density(spectra: Floats) -> float:
    """The sum of the columns' ℓ1 norms over their ℓ2 norms, which is least for lone peaks."""
    return float(spectra.sum(axis=0) @ reciprocal(np.linalg.norm(spectra, axis=0)))


def _on_either_side(stage: Stage, of_spectra: Any) -> Stage:
    """Which side is made sparse may be known only when the stage is reached."""

    def settings(run: Run) -> Any:
        if run.sparse == "maps":
            return stage.settings(run)
        return [stage.settings(run), run.sparse, run.rank, run.options("subset", "subset_method")]

    def compute(run: Run, group: StageGroup) -> Record:
        return (stage.compute if run.sparse == "maps" else of_spectra)(run, group)

    return replace(stage, settings=settings, compute=compute, chosen_by=("side", *stage.chosen_by))


def stages(method: Method) -> list[Stage]:
    """Pre-NMF's stages, for either side."""
    of_spectra = {
        "epsilon": _search_epsilon,
        "preprocess": _preprocess,
        "nmf": _nmf,
        "postprocess": SETTLE.compute,
    }
    return [_on_either_side(stage, of_spectra[stage.name]) for stage in pre_nmf_stages.stages(method)]
