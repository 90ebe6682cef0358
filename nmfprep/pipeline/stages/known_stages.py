"""``--known``: the rank and the endmembers, when some of the spectra are given.

U and V are found as without them. Each known spectrum then takes the place of the endmember that stood for it.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nmfprep.core.angles import match
from nmfprep.core.blocks import Block, BlockMatrix, Floats
from nmfprep.pipeline.engine.memory_run import MemoryGroup, MemoryRun
from nmfprep.pipeline.engine.run import Run, Stage
from nmfprep.pipeline.engine.stage_arrays import Record, StageGroup
from nmfprep.tuning.rare import with_rare
from nmfprep.unmixing.known import count_outside, is_scarce, refit_others, substitute, without_scarce
from nmfprep.unmixing.mixtures import Mixtures
from nmfprep.unmixing.selection import CORNERS, MEANS

SPAN_ROWS = 4096  # of the sample, which show the span of the materials
SLACK = 1.05  # the known spectra may raise the squared error by this factor before the others are refitted


def _known(run: Any) -> Floats:
    return run.left_out.zeroed(run.checked.known.on(run.bands))


def with_known(stage: Stage, sample_stages: list[Stage]) -> Stage:
    """The stage as it is with ``--known``. ``sample_stages`` are the whole method for a given rank."""
    computes = {"rank": partial(_rank, stage), "refine": partial(_refine, stage, sample_stages)}
    if stage.name not in computes:
        return stage
    return replace(
        stage,
        settings=lambda run: [stage.settings(run), run.checked.known.key],
        compute=computes[stage.name],
    )


def _rank(usual: Stage, run: Run, group: StageGroup) -> Record:
    record, known = usual.compute(run, group), _known(run)
    pixels = with_rare(run.columns.thinned(SPAN_ROWS), run.rare.values)
    rank = max(record["rank"] + count_outside(pixels, record["rank"], known), len(known))
    rank = min(rank, max(*pixels.shape[1:], len(known)))
    if rank == record["rank"]:
        return record
    more = f" The known spectra add {rank - record['rank']} that the pixels do not show."
    candidates = [other for other in record["rank_candidates"] if other != rank and other >= len(known)]
    return {
        **record,
        "rank": rank,
        "rank_candidates": candidates,
        "explanation": record["explanation"] + more,
    }


def _refine(usual: Stage, sample_stages: list[Stage], run: Run, group: StageGroup) -> Record:
    chosen, known = MemoryGroup("refine"), _known(run)
    record = usual.compute(run, chosen)
    found = Mixtures.of(run.sample.values, chosen.read("endmembers"), run.rare.values)
    fit, places = substitute(found, known)
    scarce = is_scarce(fit, places)
    if scarce.any() and len(places) < run.rank and run.method.refine != "off":
        # The factorisation had spectra to spare, and may have split a common material between two of them.
        again = _on_pixels(
            run, without_scarce(fit, places[scarce]), run.rank - int(scarce.sum()), sample_stages
        )
        record |= {name: again.record[name] for name in ("refined", "endmembers_from", "explanation")}
        common = np.setdiff1d(np.arange(run.rank), places[scarce])
        spectra = fit.spectra.copy()
        spectra[common] = again.read("endmembers")[match(spectra[common], again.read("endmembers"))[1]]
        found = fit.using(spectra)
        fit, places = substitute(found, known)
    if record["endmembers_from"] not in (MEANS, CORNERS) and run.method.refine != "off":
        fit = refit_others(fit, places, SLACK * found.squared_error)
    for name, values in {**chosen.arrays, "endmembers": fit.spectra}.items():
        group.put(name, values)
    held = ", ".join(map(str, sorted(places)))
    return {
        **record,
        "known": places.tolist(),
        "explanation": f"{record['explanation']} These materials are the known spectra, unchanged: {held}.",
        "error": fit.error,
        "next_error": min(fit.using(np.vstack((fit.spectra, chosen.read("next_spectrum")))).error, fit.error),
    }


def _on_pixels(run: Run, pixels: Floats, rank: int, stages: list[Stage]) -> StageGroup:
    """The endmembers that the method finds in these pixels alone."""
    matrix = BlockMatrix.of(Block(np.arange(len(pixels)), pixels), run.executor)
    method = run.method.model_copy(update={"rank": rank})
    inner = MemoryRun(matrix, method, bands=run.bands, width=run.width, allow_negative=run.allow_negative)
    inner.execute_all(stages)
    return inner.groups["refine"]
