"""The choice of ε from the data alone.

A small ε removes only directions that no pixel uses, so the error does not rise. A larger one cuts into the
pixels: the error climbs, often in a jump, and the materials are lost. So the best ε is the last before the rise.

The error here is that of the polished V with U left free. The paper's improved error holds the zeros of U, and so
also counts noise, which would hide the rise on a quiet scene.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nmfprep.core.blocks import Block, BlockMatrix, Executor, Flags, Floats, Serial, union
from nmfprep.core.columns import Columns
from nmfprep.core.notes import Note
from nmfprep.factorization.left_factor import LeftFactor, refit
from nmfprep.factorization.postprocess import misfit, polish_sample
from nmfprep.factorization.sample import Sample
from nmfprep.factorization.search import best_start, run_starts
from nmfprep.options.method import Method
from nmfprep.preprocessing import rounds
from nmfprep.preprocessing.gram import Gram
from nmfprep.preprocessing.solution import conclude
from nmfprep.tuning.extremes import reach, relative_noise
from nmfprep.tuning.noise import FEWEST, Noise

# The squared error may exceed that at ε = 0 by this share, plus this much of the strongest direction that the
# rank leaves unexplained: pixels that stray by their material's own variation do not count against the cone.
ERROR_SHARE, VARIATION_SHARE = 0.05, 0.5
FIRST, LAST = 1e-4, 0.5
IDLE_SPARSITY = 0.005  # while ε has added no more zeros to P than this, it is doubled twice a step
BISECTIONS = 2
CLIFF = 1.2  # an error this far over the limit is a jump, whose place depends on the starts and the rows
TRIAL_ROWS, TRIAL_STARTS, TRIAL_ITERATIONS, TRIAL_TOL = 2048, 3, 300, 1e-5
COSTLY, NEGLIGIBLE = 2.0, 1e-4  # an error above this many times plain NMF's is warned of, unless it is tiny
TOO_SMALL = 0.25  # of the noise's reach. The search's own choices lie above this.
FEW_COLUMNS = 1000  # a trial with no more is over sooner than it could be sent to a cluster

log = logging.getLogger("nmfprep")


class Misfit(NamedTuple):
    """What no factorisation of this rank explains."""

    noise: float  # as a share of a usual column's peak, which is the unit of ε
    variation: float  # the energy of the strongest such direction, as a share of the matrix's

    @classmethod
    def of(cls, noise: Noise, columns: Columns, rank: int) -> "Misfit":
        strongest = (
            float(np.sum(noise.signal[rank : rank + 1] ** 2) + noise.levels.max() ** 2) * columns.row_count
        )
        return cls(relative_noise(noise, columns), strongest / (float(columns.norms @ columns.norms) or 1.0))


class Trial(NamedTuple):
    epsilon: float
    error: float | None  # None where ρ ≥ 1
    sparsity: float
    spectral_radius: float


@dataclass(frozen=True)
class EpsilonChoice:
    preference: list[float]  # the choice, then lower values to fall back on should all rows give ρ ≥ 1
    explanation: str
    baseline_error: float  # of plain NMF
    limit: float | None
    curve: list[Trial]
    warnings: list[Note]

    def to_json(self) -> dict[str, Any]:
        curve = [trial._asdict() for trial in self.curve]
        return {**vars(self), "epsilon": self.preference[0], "curve": curve}


class _Trials:
    """Runs the whole method on the row sample, each ε from the working sets of the nearest one tried."""

    def __init__(
        self,
        columns: Columns,
        extremes: Block | None,
        gram: Gram,
        rank: int,
        method: Method,
        executor: Executor,
    ) -> None:
        self.rows = columns.thinned(max(TRIAL_ROWS, 20 * rank))
        self.energy = float(np.vdot(self.rows, self.rows)) or 1.0
        # The objective is that of all rows, through the Gram sums. The constraints are those of these rows.
        bounding = columns.sample if extremes is None else union(columns.sampled, extremes).values
        s, n = bounding.shape
        self.columns = replace(columns, row_count=s, sample_rows=np.arange(s), sample=bounding)
        self.matrix = BlockMatrix.of(self.columns.sampled, executor if n > FEW_COLUMNS else Serial())
        brief = {
            "starts": min(method.starts, TRIAL_STARTS),
            "max_iter": min(method.max_iter, TRIAL_ITERATIONS),
            "tol": max(method.tol, TRIAL_TOL),
        }
        self.gram, self.rank, self.method = gram, rank, method.model_copy(update=brief)
        self.done: dict[float, Trial] = {}
        self._states: dict[float, rounds.Progress] = {}

    def __call__(self, epsilon: float) -> Trial:
        epsilon = float(f"{epsilon:.2g}")
        if epsilon not in self.done:
            trial = self.done[epsilon] = self._run(epsilon)
            outcome = "ρ ≥ 1" if trial.error is None else f"an error of {100 * trial.error:.3g}%"
            log.info("epsilon: ε = %g gives %s", epsilon, outcome)
        return self.done[epsilon]

    def _run(self, epsilon: float) -> Trial:
        nearest = min(self._states, key=lambda other: abs(other - epsilon), default=math.nan)
        start = rounds.begin(self.columns, self._states.get(nearest))
        state = rounds.solve_columns(self.matrix, self.columns, self.gram, start, epsilon, self.method)
        self._states = {other: self._states[other] for other in list(self._states)[-2:]} | {epsilon: state}
        solution = conclude(state, self.columns, self.gram, epsilon, self.method.alpha)
        error = None
        if not solution.warnings:
            P = np.ascontiguousarray(self.rows @ solution.transform)
            U = LeftFactor.of(self.factor(P))(P)
            error = self.error(polish_sample(self.rows, U, refit(U.T @ U, U.T @ self.rows), self.method).V)
        return Trial(epsilon, error, solution.sparsity, solution.spectral_radius)

    def factor(self, X: Floats) -> Floats:
        sample = Sample.of(X).compressed(self.rank)
        errors, factors, _ = run_starts(sample, self.rank, self.method, self.matrix.executor)
        return factors[best_start(errors)]

    def error(self, V: Floats) -> float:
        return math.sqrt(misfit(self.rows, LeftFactor.of(V)(self.rows), V).sum() / self.energy)


def search_epsilon(
    columns: Columns,
    gram: Gram,
    rank: int,
    method: Method,
    misfit: Misfit,
    executor: Executor,
    *,
    extremes: Block | None = None,
    largest: float = LAST,
    skipped: Flags | bool = False,
) -> EpsilonChoice:
    """Search on the row sample. A few ``extremes`` decide how much an ε lets be subtracted, so they bound the QPs too.

    The trials solve no QP for the ``skipped`` columns. A band of noise alone costs the most, and tells nothing.
    """
    columns = replace(columns, norms=np.where(skipped, 0.0, columns.norms))
    trials = _Trials(columns, extremes, gram, rank, method, executor)
    baseline, largest = trials.error(trials.factor(trials.rows)), min(float(f"{largest:.2g}"), LAST)
    if largest < FIRST:
        return EpsilonChoice(
            [0.0], "ε = 0, as a larger one would only make room for noise.", baseline, None, [], []
        )
    return _search(trials, misfit, baseline, largest)


def _search(trials: _Trials, misfit: Misfit, baseline: float, largest: float) -> EpsilonChoice:
    """Double ε until the error passes its limit or ρ reaches 1, then bisect."""
    zero = trials(0.0)
    if zero.error is None:
        return EpsilonChoice([0.0], "ρ(B) is not below 1 even at ε = 0.", baseline, None, [zero], [])
    limit = math.sqrt((1 + ERROR_SHARE) * zero.error**2 + VARIATION_SHARE * misfit.variation)

    def within(trial: Trial, factor: float = 1.0) -> bool:
        return trial.error is not None and trial.error <= factor * limit

    # An ε far below the noise changes nothing, so the search starts just under it, if that is safe.
    first = FIRST
    while 4 * first <= min(misfit.noise / 2, largest):
        first *= 4
    good, bad = zero, trials(first if within(trials(first)) else FIRST)
    while within(bad) and good.epsilon < largest:
        step = 4 if bad.sparsity - zero.sparsity <= IDLE_SPARSITY else 2
        good, bad = bad, trials(min(step * bad.epsilon, largest))
    if 0 < good.epsilon < bad.epsilon:
        for _ in range(BISECTIONS + (bad.epsilon > 3 * good.epsilon)):
            middle = trials(math.sqrt(good.epsilon * bad.epsilon))
            good, bad = (middle, bad) if within(middle) else (good, middle)
        if not within(bad, CLIFF) and within(back := trials(good.epsilon**2 / bad.epsilon)):
            good = back

    curve = sorted(trials.done.values())
    lower = [trial.epsilon for trial in reversed(curve) if trial.epsilon <= good.epsilon and within(trial)]
    if within(bad):
        reason = "is the largest that is tried"
    elif bad.error is None:
        reason = f"stays clear of {bad.epsilon:g}, where ρ(B) reaches 1"
    else:
        reason = (
            f"stays clear of {bad.epsilon:g}, where the error on a sample of the rows rises from "
            f"{100 * zero.error:.3g}% to {100 * bad.error:.3g}%, past its limit of {100 * limit:.3g}%"
        )
    return EpsilonChoice(
        lower, f"ε = {good.epsilon:g} {reason}.", baseline, limit, curve, _cost_warnings(zero.error, baseline)
    )


def _cost_warnings(error: float, baseline: float) -> list[Note]:
    if error <= max(COSTLY * baseline, NEGLIGIBLE):
        return []
    text = (
        f"Even at ε = 0 the preprocessing raises the error from plain NMF's {100 * baseline:.3g}% to "
        f"{100 * error:.3g}%. On nearly exact data it leaves some columns with only noise, which the rescaling "
        "then magnifies."
    )
    return [Note("costly-preprocessing", text, "Try --alpha 0.99.")]


def noise_warnings(model: Noise, columns: Columns, epsilon: float) -> list[Note]:
    """Warn of an ε that is far below the noise. The more rows there are, the further their noise reaches."""
    if min(model.row_count, len(model.levels)) < FEWEST or not (noise := relative_noise(model, columns)):
        return []
    furthest = reach(columns.row_count) * noise
    if epsilon >= TOO_SMALL * furthest or furthest < FIRST:
        return []
    text = (
        f"ε = {epsilon:g} is too small for the noise, which in {columns.row_count:,} rows reaches about "
        f"{furthest:.2g} of a band's peak. A few noisy rows then limit the preprocessing."
    )
    return [Note("small-epsilon", text, "Raise --epsilon, or leave it at auto.")]
