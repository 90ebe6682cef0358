"""How the numerics' objects are laid out in their stages' groups. docs/store.md lists the same arrays."""

import io
import zipfile
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, Protocol, TypeVar, cast

import numpy as np
from scipy import sparse

from nmfprep.core.blocks import Block, Floats, LeftOut, join
from nmfprep.core.columns import Columns
from nmfprep.core.notes import Note
from nmfprep.factorization.left_factor import LeftFactor
from nmfprep.factorization.postprocess import Model
from nmfprep.factorization.search import Found
from nmfprep.preprocessing import rounds
from nmfprep.preprocessing.certificate import Certificate, stack
from nmfprep.preprocessing.gram import Gram
from nmfprep.preprocessing.problem import Answer
from nmfprep.preprocessing.solution import Solution
from nmfprep.tuning.noise import Noise
from nmfprep.tuning.outliers import OutlierModel

CHECKPOINT = "round.npz"
_COLUMNS = ("norms", "peaks", "sample_rows", "sample")
_GRAM = ("subset", "cosines", "blocked")
_CERTIFICATE = ("violation", "optimality", "rescued")
_SOLUTION = ("epsilon", "alpha", "spectral_radius", "sparsity")
_SPARSE = ("data", "indices", "indptr")
_PER_COLUMN = ("unfinished", "violation", "optimality", "squares", "zeros", "rescued")
_MODEL = ("error", "sparsity", "error_plain", "error_inverse")

Record = dict[str, Any]
T = TypeVar("T")


class StageGroup(Protocol):
    """A stage's arrays and its record, in a store or in memory."""

    @property
    def path(self) -> str: ...

    @property
    def record(self) -> Record: ...

    def put(self, name: str, values: Any) -> None: ...

    def read(self, name: str) -> Any: ...


def _put(group: StageGroup, source: Any, names: tuple[str, ...], prefix: str = "") -> None:
    for name in names:
        group.put(prefix + name, getattr(source, name))


def save_fields(group: StageGroup, source: Any, prefix: str = "") -> Record:
    """Put a dataclass's arrays into the group, and return its numbers for the record."""
    numbers = {}
    for name, value in vars(source).items():
        if isinstance(value, np.ndarray):
            group.put(prefix + name, value)
        else:
            numbers[name] = value
    return numbers


def load_fields(group: StageGroup, kind: type[T], numbers: Record, prefix: str = "") -> T:
    names = (field.name for field in fields(cast(Any, kind)))
    return kind(**{name: numbers[name] if name in numbers else group.read(prefix + name) for name in names})


def load_noise(group: StageGroup) -> Noise:
    return load_fields(group, Noise, group.record["noise"], "noise_")


def load_outlier_model(group: StageGroup) -> OutlierModel | None:
    return group.record["outliers"] and load_fields(group, OutlierModel, group.record["outliers"], "outlier_")


def save_gram(group: StageGroup, columns: Columns, gram: Gram, left_out: LeftOut, rare: Block) -> Record:
    _put(group, columns, _COLUMNS)
    _put(group, gram, _GRAM)
    if len(left_out.rows):
        group.put("outlier_rows", left_out.rows)
    if len(rare.rows):
        _put(group, rare, Block._fields, "rare_")
    counts = {"rows": columns.row_count, "outliers": len(left_out.rows), "rare": len(rare.rows)}
    return {**counts, "noisy_columns": left_out.columns.tolist()}


def load_left_out(group: StageGroup) -> LeftOut:
    rows = group.read("outlier_rows") if group.record["outliers"] else np.zeros(0, np.int64)
    return LeftOut(rows, np.array(group.record["noisy_columns"], np.int64))


def load_rare(group: StageGroup) -> Block:
    if not group.record["rare"]:
        return Block(np.zeros(0, np.int64), np.zeros((0, len(group.read("norms")))))
    return Block(group.read("rare_rows"), group.read("rare_values"))


def save_extremes(group: StageGroup, extremes: Block) -> Record:
    _put(group, extremes, Block._fields, "near_")
    return {"near": True}


def load_extremes(group: StageGroup) -> Block:
    return Block(group.read("near_rows"), group.read("near_values"))


def save_signed(group: StageGroup, columns: Columns) -> Record:
    """Where M has negative entries, its own norms and peaks stand beside those that the QPs see."""
    _put(group, columns, ("norms", "peaks"), "signed_")
    return {"signed": True}


def load_columns(group: StageGroup) -> Columns:
    prefix = "signed_" if group.record.get("signed") else ""
    names = (f"{prefix}norms", f"{prefix}peaks", "sample_rows", "sample")
    return Columns(group.record["rows"], *map(group.read, names))


def load_clipped_columns(group: StageGroup) -> Columns:
    columns = Columns(group.record["rows"], *map(group.read, _COLUMNS))
    return replace(columns, sample=columns.sample.clip(0))


def load_gram(group: StageGroup) -> Gram:
    return Gram(*map(group.read, _GRAM))


def save_solution(group: StageGroup, solution: Solution, multipliers: sparse.csc_array) -> Record:
    _put(group, solution.B, _SPARSE, "B_")
    _put(group, multipliers, _SPARSE, "multipliers_")
    _put(group, solution.certificate, _CERTIFICATE)
    group.put("remaining", solution.remaining)
    return {
        **{name: getattr(solution, name) for name in (*_SOLUTION, "warnings")},
        **{name: float(getattr(solution.certificate, name).max()) for name in ("violation", "optimality")},
    }


def load_sparse(group: StageGroup, name: str, shape: tuple[int, int]) -> sparse.csc_array:
    return sparse.csc_array(tuple(group.read(f"{name}_{part}") for part in _SPARSE), shape=shape)


def load_solution(group: StageGroup, norms: np.ndarray) -> Solution:
    scalars = (group.record[name] for name in _SOLUTION)
    B = load_sparse(group, "B", (len(norms), len(norms)))
    certificate = Certificate(*map(group.read, _CERTIFICATE))
    return Solution(B, *scalars, norms, group.read("remaining"), certificate)  # type: ignore[call-arg]


def _save_left_factor(group: StageGroup, left_factor: LeftFactor, prefix: str) -> Record:
    """The record tells what else the factor has, besides its two arrays."""
    _put(group, left_factor, ("V", "projection"), prefix)
    support = left_factor.support
    return {
        "penalty": np.asarray(left_factor.penalty).tolist(),
        "support": support and _save_left_factor(group, support, "support_"),
    }


def _load_left_factor(group: StageGroup, record: Record, prefix: str) -> LeftFactor:
    support = record["support"] and _load_left_factor(group, record["support"], "support_")
    penalty = np.asarray(record["penalty"])
    return LeftFactor(group.read(f"{prefix}V"), group.read(f"{prefix}projection"), penalty, support)


def load_left_factor(group: StageGroup) -> LeftFactor:
    """The U that the ``nmf`` stage found."""
    return _load_left_factor(group, group.record, "")


def save_starts(group: StageGroup, starts: Sequence[LeftFactor]) -> None:
    group.put("start_V", [start.V for start in starts])
    group.put("start_projection", [start.projection for start in starts])
    group.put("start_penalty", [np.broadcast_to(start.penalty, len(start.V)) for start in starts])


def load_starts(group: StageGroup) -> list[LeftFactor]:
    parts = (group.read(f"start_{name}") for name in ("V", "projection", "penalty"))
    return [LeftFactor(*start) for start in zip(*parts, strict=True)]


def save_found(group: StageGroup, found: Found, stability: Floats) -> Record:
    save_starts(group, found.starts)
    group.put("stability", stability)
    return {
        "rank": len(stability),
        "start_errors": found.start_errors.tolist(),
        "iterations": found.iterations,
        **_save_left_factor(group, found.left_factor, ""),
    }


def load_found(group: StageGroup) -> Found:
    errors, iterations = np.array(group.record["start_errors"]), group.record["iterations"]
    return Found(load_left_factor(group), errors, load_starts(group), iterations)


def save_model(group: StageGroup, model: Model, warnings: Sequence[Note] = ()) -> Record:
    group.put("V", model.V)
    return {
        **{name: getattr(model, name) for name in _MODEL},
        "order": model.order.tolist(),
        "warnings": list(warnings),
        **_save_left_factor(group, model.left_factor, "left_"),
    }


def load_model(group: StageGroup) -> Model:
    figures = {name: group.record[name] for name in _MODEL}
    left_factor = _load_left_factor(group, group.record, "left_")
    return Model(left_factor, group.read("V"), order=np.array(group.record["order"]), **figures)


def save_round(group: Any, columns: Columns, epsilon: float, state: rounds.Progress) -> None:
    """One object, replaced whole after each round. The pool's first rows are left out: they are in the sample."""
    seeded = len(rounds.seed_pool(columns).rows)
    support, weights, active_rows, multipliers = zip(*state.answers, strict=True)
    pairs = {
        "b": stack(support, weights, len(state.answers)),
        "dual": stack(active_rows, multipliers, len(state.pool.rows)),
    }
    arrays = {
        "epsilon": epsilon,
        "rounds": state.rounds,
        "rows": state.pool.rows[seeded:],
        "values": state.pool.values[seeded:],
        **{f"{name}_{part}": getattr(pair, part) for name, pair in pairs.items() for part in _SPARSE},
        **{name: getattr(state, name) for name in _PER_COLUMN},
    }
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    group.write_file(CHECKPOINT, buffer.getvalue())


def load_round(group: Any, columns: Columns) -> tuple[float, rounds.Progress] | None:
    """The last finished round and its ε. One that cannot be read is merely done again."""
    try:
        saved = dict(np.load(io.BytesIO(group.read_file(CHECKPOINT) or b""), allow_pickle=False))
    except (EOFError, ValueError, zipfile.BadZipFile):
        return None
    pieces = [
        np.split(saved[f"{name}_{part}"].astype(dtype), saved[f"{name}_indptr"][1:-1])
        for name in ("b", "dual")
        for part, dtype in (("indices", np.int64), ("data", np.float64))
    ]
    pool = join(rounds.seed_pool(columns), Block(saved["rows"], saved["values"]))
    answers = [Answer(*parts) for parts in zip(*pieces, strict=True)]
    return float(saved["epsilon"]), rounds.Progress(
        int(saved["rounds"]), pool, answers, *(saved[name] for name in _PER_COLUMN)
    )
