"""The stages, and which of them a job needs."""

import logging
from functools import partial
from typing import Any

import numpy as np

from nmfprep.core.columns import measure_columns
from nmfprep.evaluation.stability import stability
from nmfprep.factorization.postprocess import postprocess
from nmfprep.factorization.search import factorize
from nmfprep.options.method import Method, Search, Subtraction
from nmfprep.pipeline import stage_arrays
from nmfprep.pipeline.ingest import ingest
from nmfprep.pipeline.job import Checked, check_cleaned
from nmfprep.pipeline.maps import write_result
from nmfprep.pipeline.plan import check_block, plan_blocks
from nmfprep.pipeline.run import Run, Stage
from nmfprep.preprocessing import rounds
from nmfprep.preprocessing.gram import sum_gram
from nmfprep.preprocessing.solution import Solution, conclude
from nmfprep.preprocessing.subset import choose_subset
from nmfprep.store.group import Group
from nmfprep.store.manifest import RESULT
from nmfprep.tuning.epsilon import search_epsilon
from nmfprep.tuning.rank import estimate_rank
from nmfprep.unmixing.refinement import choose_endmembers

log = logging.getLogger("nmfprep")
Record = dict[str, Any]


def _method(run: Run) -> Method:
    return run.checked.job.method


def _given(run: Run, *names: str) -> Record:
    """These options, less those at their default: so an option added later renames no stage."""
    return _method(run).model_dump(include=set(names), exclude_defaults=True)


def _rank(run: Run) -> int:
    rank = _method(run).rank
    return run.groups["rank"].record["rank"] if rank == "auto" else rank


def _epsilons(run: Run) -> list[float]:
    """The ε to use, and after a searched one, those to fall back on should all rows give ρ ≥ 1."""
    epsilon = _method(run).epsilon
    return run.groups["epsilon"].record["preference"] if epsilon == "auto" else [epsilon]


def _solution(run: Run) -> Solution:
    return stage_arrays.load_solution(run.groups["preprocess"], run.columns.norms)


def _ingest(run: Run, group: Group) -> Record:
    source = run.checked.source
    plan = plan_blocks(source, run.resources.task_memory, run.executor.slots)
    return ingest(source, run.checked.job.reading, plan, group, run.executor)


def _check_ingested(run: Run) -> None:
    """A stored input may have been cut for larger workers, and a large one was not surveyed beforehand."""
    ingested, memory = run.ingested, run.resources.task_memory
    check_block(int(np.prod(ingested.block_shape)), ingested.shape[2], memory)
    check_cleaned(run.checked, ingested.cleaning, memory)


def method_for_matrix(run: Run) -> Method:
    """The method, with a listed subset renumbered: the user counts the file's bands, and we count those in use."""
    method = _method(run)
    if not isinstance(method.subset, list):
        return method
    places = np.searchsorted(run.ingested.cleaning.bands, method.subset).tolist()
    return method.model_copy(update={"subset": places})


def _gram(run: Run, group: Group) -> Record:
    options, columns = method_for_matrix(run), measure_columns(run.matrix)
    return stage_arrays.save_gram(
        group, columns, sum_gram(run.matrix, columns, choose_subset(columns, options))
    )


def _estimate_rank(run: Run, group: Group) -> Record:
    return estimate_rank(run.columns, run.gram).to_json()


def _search_epsilon(run: Run, group: Group) -> Record:
    return search_epsilon(run.matrix, run.columns, run.gram, _rank(run), _method(run)).to_json()


def _preprocess(run: Run, group: Group) -> Record:
    columns, gram, options, epsilons = run.columns, run.gram, _method(run), _epsilons(run)
    reached, state = stage_arrays.load_round(group, columns) or (epsilons[0], rounds.begin(columns))
    if state.rounds:
        log.info("preprocess: resuming after round %d", state.rounds)

    def checkpoint(epsilon: float, state: rounds.Progress) -> None:
        stage_arrays.save_round(group, columns, epsilon, state)
        log.info("preprocess: round %d done, %d columns to go", state.rounds, state.unfinished.sum())

    for epsilon in epsilons[epsilons.index(reached) :]:
        state = rounds.solve_columns(
            run.matrix, columns, gram, state, epsilon, options, partial(checkpoint, epsilon)
        )
        solution = conclude(state, columns, gram, epsilon, options.alpha)
        if not solution.warnings or epsilon == epsilons[-1]:
            break
        state = rounds.begin(columns, state)
    lines, samples, _ = run.ingested.shape
    record = stage_arrays.save_solution(
        group, solution, rounds.multipliers(state, columns, gram, lines * samples)
    )
    return {**record, "rounds": state.rounds}


def _nmf(run: Run, group: Group) -> Record:
    transform = _solution(run).transform
    found = factorize(run.matrix, run.columns, _rank(run), _method(run), transform)
    stage_arrays.save_left_factor(group, found.left_factor)
    group.put("stability", stability(run.columns, found, transform))
    return {"rank": _rank(run), "start_errors": found.start_errors.tolist()}


def _postprocess(run: Run, group: Group) -> Record:
    solution, found = _solution(run), stage_arrays.load_left_factor(run.groups["nmf"], polished=False)
    model = postprocess(
        run.matrix, run.columns, found, _method(run), solution.restore if solution.invertible else None
    )
    stage_arrays.save_left_factor(group, model.left_factor)
    group.put("stability", run.groups["nmf"].read("stability")[model.order])
    unused = np.flatnonzero(~model.left_factor.V.any(axis=1))
    return {
        **{name: getattr(model, name) for name in ("error", "error_plain", "error_inverse", "sparsity")},
        "warnings": [f"Material {k} is empty: the data holds fewer materials than the rank." for k in unused],
    }


def _refine(run: Run, group: Group) -> Record:
    choice = choose_endmembers(run.columns.sample, run.groups["postprocess"].read("V"), _method(run).refine)
    group.put("endmembers", choice.endmembers)
    return choice.to_json()


_SUBSET, _SEARCH = ("subset", "subset_method"), tuple(Search.model_fields)

INGEST = Stage(
    "ingest",
    "copying the input into the store",
    (),
    lambda run: run.checked.input_key,
    _ingest,
    then=_check_ingested,
)
GRAM = Stage("gram", "summing the Gram matrix", ("ingest",), lambda run: _given(run, *_SUBSET), _gram)
RANK = Stage("rank", "estimating the number of materials", ("gram",), lambda run: None, _estimate_rank)
EPSILON = Stage(
    "epsilon",
    "searching for ε",
    ("gram",),
    lambda run: (_rank(run), _given(run, *Subtraction.model_fields, *_SEARCH)),
    _search_epsilon,
    chosen_by=("rank",),
)
PREPROCESS = Stage(
    "preprocess",
    "solving the column QPs",
    ("gram",),
    lambda run: (_epsilons(run), _given(run, "alpha", "solver")),
    _preprocess,
    chosen_by=("epsilon",),
    scratch=stage_arrays.CHECKPOINT,
)
NMF = Stage(
    "nmf",
    "factorising",
    ("preprocess",),
    lambda run: (_rank(run), _given(run, *_SEARCH)),
    _nmf,
    chosen_by=("rank",),
)
POSTPROCESS = Stage("postprocess", "refitting and polishing", ("nmf",), lambda run: None, _postprocess)
REFINE = Stage(
    "refine", "choosing the endmembers", ("postprocess",), lambda run: _given(run, "refine"), _refine
)


def _result(*built_on: str) -> Stage:
    def settings(run: Run) -> Any:
        return run.checked.spectra and run.checked.spectra.key

    return Stage(RESULT, "writing the maps", built_on, settings, write_result)


def stages_of(checked: Checked) -> list[Stage]:
    """The job's stages, each after those that it needs."""
    method, goal = checked.job.method, checked.job.goal
    if goal == "apply":
        return [INGEST, _result("ingest")]
    searches = [EPSILON] if method.epsilon == "auto" else []
    if method.rank == "auto" and (searches or goal == "run"):
        searches.insert(0, RANK)
    stages = [INGEST, GRAM, *searches, PREPROCESS]
    if goal == "run":
        stages += [NMF, POSTPROCESS, *([REFINE] if checked.source.is_cube else [])]
        stages.append(_result(stages[-1].name))
    return stages
