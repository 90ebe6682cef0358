"""``--algorithm nmf``: plain NMF of M."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from scipy import sparse

from nmfprep.core.blocks import BlockMatrix, Serial
from nmfprep.evaluation.stability import stability
from nmfprep.factorization.postprocess import Model, postprocess, settle
from nmfprep.factorization.search import factorize
from nmfprep.options.method import Method, Search
from nmfprep.pipeline.engine.run import Run, Stage
from nmfprep.pipeline.engine.stage_arrays import Record, StageGroup, load_left_factor, save_found, save_model


def search_settings(run: Run) -> Record:
    return {"rank": run.rank, **run.options(*Search.model_fields)}


def search(run: Run, group: StageGroup, transform: sparse.sparray | None = None) -> Record:
    """Factorise M, or M times the ``transform``."""
    found = factorize(run.matrix, run.columns, run.rank, run.method, transform)
    return save_found(group, found, stability(run.columns, found))


def fit_model(run: Run, group: StageGroup, fit: Callable[..., Model], *arguments: Any) -> Record:
    """Save ``fit(matrix, columns, found, *arguments)``, for the left factor that the NMF found.

    A large M is not read for it. The model is fitted to the sample, and the pass that writes the maps finishes it.
    """
    matrix, columns = run.matrix, run.columns
    if on_sample := run.ends_with_maps and not matrix.in_memory:
        columns = columns.of_sample()
        matrix = replace(BlockMatrix.of(columns.sampled, Serial()), in_memory=False)
    model = fit(matrix, columns, load_left_factor(run.groups["nmf"]), *arguments)
    return save_model(group, model) | {"on_sample": on_sample}


def _settle(run: Run, group: StageGroup) -> Record:
    return fit_model(run, group, settle)


def _polish(run: Run, group: StageGroup) -> Record:
    return fit_model(run, group, postprocess, run.method)


NMF = Stage(
    "nmf",
    "factorising",
    revision=1,
    built_on=("gram",),
    settings=search_settings,
    compute=search,
    chosen_by=("rank",),
)
SETTLE = Stage(
    "postprocess",
    "measuring the error",
    revision=2,
    built_on=("nmf",),
    settings=lambda run: run.ends_with_maps,
    compute=_settle,
)
# The paper's table polishes plain NMF too, so that all its rows are treated alike.
POLISH = Stage(
    "postprocess",
    "polishing",
    revision=3,
    built_on=("nmf",),
    settings=lambda run: ["polished", run.ends_with_maps],
    compute=_polish,
)


def stages(method: Method) -> list[Stage]:
    return [NMF, SETTLE]
