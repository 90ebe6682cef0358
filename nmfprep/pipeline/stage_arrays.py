"""How the numerics' objects are laid out in their stages' groups. docs/store.md lists the same arrays."""

import io
import zipfile
from typing import Any

import numpy as np
from scipy import sparse

from nmfprep.core.blocks import Block, join
from nmfprep.core.columns import Columns
from nmfprep.factorization.left_factor import LeftFactor
from nmfprep.preprocessing import rounds
from nmfprep.preprocessing.certificate import Certificate, stack
from nmfprep.preprocessing.gram import Gram
from nmfprep.preprocessing.problem import Answer
from nmfprep.preprocessing.solution import Solution
from nmfprep.store.group import Group

CHECKPOINT = "round.npz"
_COLUMNS = ("norms", "peaks", "sample_rows", "sample")
_GRAM = ("subset", "cosines", "blocked")
_CERTIFICATE = ("violation", "optimality", "rescued")
_SPARSE = ("data", "indices", "indptr")
_PER_COLUMN = ("unfinished", "violation", "optimality", "squares", "zeros", "rescued")


def _put(group: Group, source: Any, names: tuple[str, ...], prefix: str = "") -> None:
    for name in names:
        group.put(prefix + name, getattr(source, name))


def save_gram(group: Group, columns: Columns, gram: Gram) -> dict[str, Any]:
    _put(group, columns, _COLUMNS)
    _put(group, gram, _GRAM)
    return {"rows": columns.row_count}


def load_columns(group: Group) -> Columns:
    return Columns(group.record["rows"], *map(group.read, _COLUMNS))


def load_gram(group: Group) -> Gram:
    return Gram(*map(group.read, _GRAM))


def save_solution(group: Group, solution: Solution, multipliers: sparse.csc_array) -> dict[str, Any]:
    _put(group, solution.B, _SPARSE, "B_")
    _put(group, multipliers, _SPARSE, "multipliers_")
    _put(group, solution.certificate, _CERTIFICATE)
    group.put("remaining", solution.remaining)
    return {
        **{
            name: getattr(solution, name)
            for name in ("epsilon", "alpha", "spectral_radius", "sparsity", "warnings")
        },
        **{name: float(getattr(solution.certificate, name).max()) for name in ("violation", "optimality")},
    }


def load_sparse(group: Group, name: str, shape: tuple[int, int]) -> sparse.csc_array:
    return sparse.csc_array(tuple(group.read(f"{name}_{part}") for part in _SPARSE), shape=shape)


def load_solution(group: Group, norms: np.ndarray) -> Solution:
    scalars = (group.record[name] for name in ("epsilon", "alpha", "spectral_radius", "sparsity"))
    B, certificate = (
        load_sparse(group, "B", (len(norms), len(norms))),
        Certificate(*map(group.read, _CERTIFICATE)),
    )
    return Solution(B, *scalars, norms, group.read("remaining"), certificate)  # type: ignore[call-arg]


def save_left_factor(group: Group, left_factor: LeftFactor, prefix: str = "") -> None:
    _put(group, left_factor, ("V", "projection"), prefix)
    if left_factor.support is not None:
        save_left_factor(group, left_factor.support, "support_")


def load_left_factor(group: Group, *, polished: bool) -> LeftFactor:
    support = LeftFactor(group.read("support_V"), group.read("support_projection")) if polished else None
    return LeftFactor(group.read("V"), group.read("projection"), support=support)


def save_round(group: Group, columns: Columns, epsilon: float, state: rounds.Progress) -> None:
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


def load_round(group: Group, columns: Columns) -> tuple[float, rounds.Progress] | None:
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
