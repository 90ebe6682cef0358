"""``--algorithm pre-nmf``: the column QPs, NMF of what they leave, and the way back to M."""

import logging
from functools import partial
from typing import Any

import numpy as np

from nmfprep.factorization.postprocess import postprocess
from nmfprep.options.method import Method
from nmfprep.pipeline.engine import stage_arrays
from nmfprep.pipeline.engine.run import Run, Stage
from nmfprep.pipeline.engine.stage_arrays import Record, StageGroup
from nmfprep.pipeline.stages.nmf_stages import fit_model, search, search_settings
from nmfprep.preprocessing import rounds
from nmfprep.preprocessing.solution import conclude
from nmfprep.tuning.epsilon import Misfit, search_epsilon
from nmfprep.tuning.extremes import most_extreme, scan_for_extremes

log = logging.getLogger("nmfprep")


def _epsilons(run: Run) -> list[float]:
    """The ε to use, and after a searched one, those to fall back on should all rows give ρ ≥ 1."""
    epsilon = run.method.epsilon
    return run.groups["epsilon"].record["preference"] if epsilon == "auto" else [epsilon]


def _search_epsilon(run: Run, group: StageGroup) -> Record:
    misfit = Misfit.of(run.noise, run.columns, run.rank)
    quiet = run.method.subset is None and ~np.isin(np.arange(len(run.bands)), run.gram.subset)
    (matrix, columns), record = run.nonnegative, {}
    extremes = run.extremes("gram")
    if extremes is None and not columns.sample_is_whole:
        seen = scan_for_extremes(matrix, columns, run.gram, run.noise)
        extremes, record = most_extreme(seen), run.keep_extremes(group, seen)
    choice = search_epsilon(
        columns, run.gram, run.rank, run.method, misfit, run.executor, extremes=extremes, skipped=quiet
    )
    return record | choice.to_json()


def _preprocess(run: Run, group: Any) -> Record:
    (matrix, columns), gram, epsilons = run.nonnegative, run.gram, _epsilons(run)
    resumed = stage_arrays.load_round(group, columns) if run.resumable else None
    reached, state = resumed or (epsilons[0], rounds.begin(columns))
    if state.rounds:
        log.info("preprocess: resuming after round %d", state.rounds)

    def checkpoint(epsilon: float, state: rounds.Progress) -> None:
        if run.resumable:
            stage_arrays.save_round(group, columns, epsilon, state)
        log.info("preprocess: round %d done, %d columns to go", state.rounds, state.unfinished.sum())

    for epsilon in epsilons[epsilons.index(reached) :]:
        state = rounds.solve_columns(
            matrix, columns, gram, state, epsilon, run.method, partial(checkpoint, epsilon), run.all_extremes
        )
        solution = conclude(state, columns, gram, epsilon, run.method.alpha)
        if not solution.warnings or epsilon == epsilons[-1]:
            break
        state = rounds.begin(columns, state)
    positions = int(state.pool.rows.max(initial=0)) + 1
    record = stage_arrays.save_solution(group, solution, rounds.multipliers(state, columns, gram, positions))
    return {**record, "rounds": state.rounds}


def _nmf(run: Run, group: StageGroup) -> Record:
    return search(run, group, run.solution.transform)


def _postprocess(run: Run, group: StageGroup) -> Record:
    solution = run.solution
    return fit_model(run, group, postprocess, run.method, solution.restore if solution.invertible else None)


EPSILON = Stage(
    "epsilon",
    "searching for ε",
    revision=4,
    built_on=("gram",),
    settings=lambda run: {**search_settings(run), **run.options("alpha", "solver")},
    compute=_search_epsilon,
    chosen_by=("rank",),
)
PREPROCESS = Stage(
    "preprocess",
    "solving the column QPs",
    revision=1,
    built_on=("gram",),
    settings=lambda run: {"epsilons": _epsilons(run), **run.options("alpha", "solver")},
    compute=_preprocess,
    chosen_by=("epsilon",),
    scratch=stage_arrays.CHECKPOINT,
)
NMF = Stage(
    "nmf",
    "factorising",
    revision=1,
    built_on=("preprocess",),
    settings=search_settings,
    compute=_nmf,
    chosen_by=("rank",),
)
POSTPROCESS = Stage(
    "postprocess",
    "refitting and polishing",
    revision=3,
    built_on=("nmf",),
    settings=lambda run: run.ends_with_maps,
    compute=_postprocess,
)


def stages(method: Method) -> list[Stage]:
    search_first = [EPSILON] if method.epsilon == "auto" else []
    return [*search_first, PREPROCESS, NMF, POSTPROCESS]
