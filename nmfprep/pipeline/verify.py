"""Rechecking a finished run from its stored input. Nothing is written.

The certificate is recomputed here in plain matrix algebra, apart from the kernels that produced it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nmfprep.core.blocks import Block, BlockMatrix, Executor, Floats, Indices, add, join, split
from nmfprep.core.columns import Columns, reciprocal
from nmfprep.execution.resources import check_compute, in_process_if_small, open_resources
from nmfprep.execution.watching import OnProgress, Watched
from nmfprep.factorization.left_factor import refit, sum_products
from nmfprep.factorization.postprocess import misfit
from nmfprep.options.compute import Compute
from nmfprep.pipeline import stage_arrays
from nmfprep.pipeline.ingest import Ingested, StoredBlocks, Window
from nmfprep.pipeline.probe import probe_reading
from nmfprep.preprocessing.certificate import MAX_KKT_RESIDUAL, MAX_VIOLATION
from nmfprep.preprocessing.gram import Gram, measure_and_sum
from nmfprep.preprocessing.solution import Solution, in_unit_columns
from nmfprep.preprocessing.spectral import spectral_radius
from nmfprep.store.grid import batches
from nmfprep.store.group import Group
from nmfprep.store.integrity import find_damage
from nmfprep.store.manifest import RESULT, store_location
from nmfprep.store.result import finished_run
from nmfprep.unmixing.abundances import peak_one

# Between a stored figure and its recomputation, on a scale where the data's norm or the figure's range is 1.
AGREEMENT = 1e-9
SQUARES_ROUNDOFF = 1e-11  # of a squared error that is a difference of sums, relative to ‖M‖²
GRADIENT_ENTRIES = 2**21  # formed at a time


class Finding(NamedTuple):
    name: str
    passed: bool
    detail: str


def verify_store(store: str, compute: Compute, on_progress: OnProgress) -> list[Finding]:
    """Every check that suits what the store holds. If a chunk is damaged, nothing else is worth checking."""
    location = store_location(store)
    run = finished_run(location, needs="ingest")
    groups = {name: Group(location, path) for name, path in run["stages"].items()}
    data_bytes = 8 * int(np.prod(run["summary"]["shape"]))
    compute = in_process_if_small(compute, data_bytes)
    check_compute(compute, data_bytes)
    probe = partial(probe_reading, location)
    with open_resources(compute, data_bytes, probe, dashboard=False) as resources:
        executor = Watched(resources.executor, on_progress)
        count, faults = find_damage(location, run, executor)
        if faults:
            more = f" ({len(faults):,} faults in all.)" if len(faults) > 1 else ""
            return [Finding("chunks", False, faults[0] + more)]
        findings = [Finding("chunks", True, f"all {count:,} are present and match their checksums")]
        try:
            findings.extend(_recompute(groups, run["summary"], executor))
        except (KeyError, IndexError, TypeError, ValueError) as error:
            findings.append(Finding("records", False, f"the stages do not fit together: {error!r}"))
    return findings


def _recompute(groups: dict[str, Group], summary: dict[str, Any], executor: Executor) -> Iterator[Finding]:
    ingested = Ingested(groups["ingest"])
    matrix, result = ingested.matrix(executor), groups.get(RESULT)
    if "preprocess" in groups:
        stored = stage_arrays.load_gram(groups["gram"])
        columns, gram = measure_and_sum(
            matrix, stored.subset if len(stored.subset) < matrix.shape[1] else None
        )
        yield _gram_sums(columns, gram, stage_arrays.load_columns(groups["gram"]), stored)
        solution = stage_arrays.load_solution(groups["preprocess"], columns.norms)
        shape = (ingested.shape[0] * ingested.shape[1], matrix.shape[1])
        multipliers = stage_arrays.load_sparse(groups["preprocess"], "multipliers", shape)
        yield from _certificate(matrix, columns, gram, solution, multipliers)
        rho = spectral_radius(in_unit_columns(solution.B, columns.norms))
        claims = [solution.spectral_radius, summary["spectral_radius"]]
        yield _figure("spectral_radius", rho, claims + ([result.record["spectral_radius"]] if result else []))
        if result:
            yield from _unpolished_errors(matrix, columns, solution, groups)
    if result:
        yield from _result(ingested, result, summary, executor)


def _figure(name: str, value: float, claims: Sequence[float]) -> Finding:
    wrong = [claim for claim in claims if not abs(claim - value) <= AGREEMENT]
    return Finding(
        name, not wrong, f"{value:.10g}, " + (f"but {wrong[0]:.10g} is stored" if wrong else "as stored")
    )


def _gram_sums(columns: Columns, gram: Gram, stored_columns: Columns, stored: Gram) -> Finding:
    """A later run would build on these."""
    gap = np.max(
        [
            np.abs(stored.cosines - gram.cosines).max(),
            np.abs((stored_columns.norms - columns.norms) * columns.unit_scale).max(),
            np.abs((stored_columns.peaks - columns.peaks) * reciprocal(columns.peaks)).max(),
            not np.array_equal(stored.blocked, gram.blocked),
        ]
    )
    return Finding("gram", bool(gap <= AGREEMENT), f"the stored sums are within {gap:.1e} of the input's")


def _scan(block: Block, B: sparse.csc_array, active: Indices) -> tuple[Floats, Block]:
    """The most by which M B exceeds M in each column, and the block's rows that have a multiplier."""
    excess = block.values @ B
    excess -= block.values
    held = np.isin(block.rows, active)
    return excess.max(axis=0), Block(block.rows[held], block.values[held])


def _merge_scans(left: tuple[Floats, Block], right: tuple[Floats, Block]) -> tuple[Floats, Block]:
    return np.maximum(left[0], right[0]), join(left[1], right[1])


def _certificate(
    matrix: BlockMatrix, columns: Columns, gram: Gram, solution: Solution, multipliers: sparse.csc_array
) -> Iterator[Finding]:
    active = np.unique(multipliers.indices)
    excess, (positions, rows) = matrix.reduce(_scan, _merge_scans, solution.B, active, label="feasibility")
    violation = np.maximum(excess * reciprocal(columns.peaks) - solution.epsilon, 0.0)
    yield _worst("violation", violation, MAX_VIOLATION, "of the peak, over all rows")

    if len(positions) < len(active):
        yield Finding("optimality", False, "a multiplier belongs to a row that is masked")
        return
    held = sparse.csc_array(
        (multipliers.data, np.searchsorted(active, multipliers.indices), multipliers.indptr),
        shape=(len(active), matrix.shape[1]),
    )
    residuals = _kkt_residuals(rows[np.argsort(positions)], held, solution, columns, gram)
    yield _worst("optimality", residuals, MAX_KKT_RESIDUAL, "in the KKT conditions")


def _worst(name: str, values: Floats, limit: float, meaning: str) -> Finding:
    column = int(values.argmax())
    passed = bool(values[column] <= limit)
    place = "" if passed else f", in column {column}"
    return Finding(name, passed, f"{values[column]:.1e} {meaning}{place}; the limit is {limit:g}")


def _kkt_residuals(
    rows: Floats, multipliers: sparse.csc_array, solution: Solution, columns: Columns, gram: Gram
) -> Floats:
    """Each column's largest residual. ``multipliers`` has one row for each of these ``rows`` of M.

    With unit columns, the gradient of the Lagrangian is G b − g + Mᵀλ / peak. It must be zero where b is
    positive and nowhere negative, and λ must be zero where a row has slack.
    """
    n, index = len(columns.norms), gram.subset[gram.candidates]
    B, rows = in_unit_columns(solution.B, columns.norms), rows * columns.unit_scale
    per_peak = reciprocal(columns.peaks * columns.unit_scale)
    G, A = gram.cosines[np.ix_(gram.candidates, index)], rows[:, index]
    residuals = np.zeros(n)
    for part in split(n, 1 + n * (len(index) + len(rows)) // GRADIENT_ENTRIES):
        b, lam = B[:, part][index], multipliers[:, part]
        allowed = index[:, None] != np.arange(n)[part]
        if solution.epsilon == 0:  # A zero of the target rules out every column that is positive there.
            allowed &= ~gram.blocked[gram.candidates, part]
        gradient = G @ b - gram.cosines[gram.candidates, part] + (A.T @ lam) * per_peak[part]
        slack = (A @ b - rows[:, part]) * per_peak[part] - solution.epsilon
        b, lam = b.toarray(), lam.toarray()
        stationarity = np.where(b != 0, np.abs(gradient), -gradient).max(axis=0, where=allowed, initial=0.0)
        signs_hold = ((b == 0) | ((b > 0) & allowed)).all(axis=0) & (lam >= 0).all(axis=0)
        signs_hold &= np.count_nonzero(b, axis=0) == solution.B[:, part].count_nonzero(axis=0)
        residuals[part] = np.where(
            signs_hold, np.maximum(stationarity, (lam * np.abs(slack)).sum(axis=0)), np.inf
        )
    return residuals


def _unpolished_errors(
    matrix: BlockMatrix, columns: Columns, solution: Solution, groups: dict[str, Group]
) -> Iterator[Finding]:
    """The errors of the U that the NMF found. Through UᵀU, only their squares can be compared."""
    found = stage_arrays.load_left_factor(groups["nmf"])
    UtU, UtM = sum_products(matrix, found, "plain error")
    energy = np.vdot(columns.norms, columns.norms)
    factors = {"error_plain": refit(UtU, UtM)}
    if solution.invertible:
        factors["error_inverse"] = solution.restore(found.V)
    for name, V in factors.items():
        square, claim = 1 + np.vdot(UtU @ V - 2 * UtM, V) / energy, groups[RESULT].record[name]
        agrees = abs(square - claim**2) <= SQUARES_ROUNDOFF + AGREEMENT * claim**2
        yield _figure(name, claim if agrees else np.sqrt(abs(square)), [claim])


@dataclass(frozen=True)
class _Maps:
    """What a task needs to hold one block's maps against its pixels."""

    blocks: StoredBlocks
    group: Group
    is_cube: bool
    V: Floats | None
    endmembers: Floats | None


def _result(
    ingested: Ingested, group: Group, summary: dict[str, Any], executor: Executor
) -> Iterator[Finding]:
    has_factors = "error" in group.record
    V = group.read("V") if has_factors else None
    # The first release gave a matrix no endmembers.
    endmembers = group.read("endmembers") if "unmixing_error" in group.record else None
    maps = _Maps(ingested.blocks, group, ingested.is_cube, V, endmembers)
    parts = executor.map(_hold_blocks, batches(ingested.windows, executor.slots), maps, label="maps")
    pixels, energy, factor_misfit, mixture_misfit, wrong = reduce(add, parts)
    if V is not None:
        yield _figure("error", np.sqrt(factor_misfit / energy), [group.record["error"], summary["error"]])
    if endmembers is not None:
        claims = [group.record["unmixing_error"], summary["unmixing_error"]]
        yield _figure("unmixing_error", np.sqrt(mixture_misfit / energy), claims)
    if pixels != ingested.cleaning.valid_pixels:
        yield Finding("maps", False, f"the input has {pixels:,} valid pixels, not {summary['shape'][0]:,}")
    elif not all((spectra >= 0).all() for spectra in (V, endmembers) if spectra is not None):
        yield Finding("maps", False, "a spectrum is negative or NaN")
    else:
        detail = f"{wrong:,} pixels do not fit" if wrong else f"all {pixels:,} pixels fit"
        yield Finding("maps", not wrong, f"{detail} the input and its mask")


def _hold_blocks(windows: Sequence[Window], maps: _Maps) -> tuple[Any, ...]:
    return reduce(add, (_hold_block(window, maps) for window in windows))


def _hold_block(window: Window, maps: _Maps) -> tuple[int, float, float, float, int]:
    """The block's valid pixels, squared norm, misfits by U V and by the mixture, and wrong pixels."""
    valid, values = maps.blocks.cleaned(window)
    valid = valid.ravel()
    right = np.ones(len(valid), bool)

    def read(name: str) -> Floats:
        image = maps.group.read(name, window if maps.is_cube else window[:1]).reshape(len(valid), -1)
        right[~valid] &= np.isnan(image[~valid]).all(axis=1)
        return image[valid]

    factor_misfit = mixture_misfit = 0.0
    if maps.V is not None:
        U = read("U")
        right[valid] &= (U >= 0).all(axis=1)
        factor_misfit = misfit(values, U, maps.V).sum()
    if maps.endmembers is not None:
        abundances, brightness, residual = read("abundances"), read("brightness"), read("residual")[:, 0]
        weights = np.nan_to_num(abundances) * brightness
        squares = misfit(values, weights, peak_one(maps.endmembers))
        sums_to_one = (abundances >= 0).all(axis=1) & (np.abs(abundances.sum(axis=1) - 1) <= AGREEMENT)
        right[valid] &= np.where(brightness[:, 0] == 0, np.isnan(abundances).all(axis=1), sums_to_one)
        right[valid] &= np.abs(np.sqrt(squares / values.shape[1]) - residual) <= AGREEMENT * values.max(
            axis=1
        )
        mixture_misfit = squares.sum()
    return len(values), float(np.vdot(values, values)), factor_misfit, mixture_misfit, int((~right).sum())
