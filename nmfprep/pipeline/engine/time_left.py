"""How far a whole run has come, and how long it may still take."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from nmfprep.core.log import heartbeat
from nmfprep.core.progress import STALL_SECONDS, OnProgress

GUESS_AFTER = 0.05  # the share of the run after which the time left is estimated
# For each stage: its usual share of a run's time, and how many maps over tasks it usually makes.
USUAL = {
    "ingest": (0.12, 1),
    "noise": (0.03, 1),
    "gram": (0.22, 1),
    "rank": (0.01, 1),
    "side": (0.01, 1),
    "epsilon": (0.15, 40),
    "preprocess": (0.15, 5),
    "nmf": (0.06, 1),
    "postprocess": (0.03, 1),
    "refine": (0.03, 1),
    "result": (0.20, 1),
    "checks": (0.01, 1),
    "maps": (0.15, 1),
}
OTHER = (0.25, 30)
LINEAR = 0.9  # of a stage; one that makes more maps than usual creeps through the rest


class WholeProgress:
    """Its ``watchers`` are told a line of text, the percentage of the run that is done, and 100."""

    def __init__(self) -> None:
        self.watchers: list[OnProgress] = []
        self._waiting: list[str] = []
        self._stage, self._label = "", ""
        self._done = self._maps = 0.0  # the shares of the finished stages; the maps of the stage in hand
        self._began = self._advanced = time.monotonic()

    def expect(self, stages: Sequence[str]) -> None:
        self._waiting, self._done, self._began = list(stages), 0.0, time.monotonic()

    def skip(self, stage: str) -> None:
        """A stage that is reused takes no time."""
        if stage in self._waiting:
            self._waiting.remove(stage)

    @contextmanager
    def during(self, stage: str) -> Iterator[None]:
        if stage not in self._waiting:  # It is part of another stage, or of a run that nobody watches.
            yield
            return
        self._stage, self._label, self._maps = stage, "", 0.0
        self._advanced = time.monotonic()
        try:
            self._show()
            with heartbeat(self._describe, each_beat=self._show):
                yield
        finally:
            self._stage = ""
        if stage in self._waiting:
            self._waiting.remove(stage)
            self._done += USUAL.get(stage, OTHER)[0]

    def on_task(self, label: str, done: int, total: int) -> None:
        if self._stage:
            self._label, self._advanced = label, time.monotonic()
            self._maps += 1 / total if done else 0.0
            self._show()

    def status(self) -> tuple[str, float]:
        """A line of text, and the share of the run that is done."""
        share, usual_maps = USUAL.get(self._stage, OTHER)
        within = self._maps / usual_maps
        if within > LINEAR:
            within = 1 - (1 - LINEAR) * LINEAR / within
        waiting = sum(USUAL.get(stage, OTHER)[0] for stage in self._waiting)
        fraction = min(1.0, (self._done + share * within) / (self._done + waiting or 1.0))
        text = ": ".join(filter(None, [self._stage, self._label]))
        if (stalled := time.monotonic() - self._advanced) > STALL_SECONDS:
            text += f", on the same step for {_rough(stalled)}"
        elif fraction >= GUESS_AFTER:
            text += f", about {_rough((time.monotonic() - self._began) * (1 - fraction) / fraction)} left"
        return text, fraction

    def _show(self) -> None:
        text, fraction = self.status()
        for watcher in list(self.watchers):
            watcher(text, int(100 * fraction), 100)

    def _describe(self) -> str:
        text, fraction = self.status()
        return f"{text} ({fraction:.0%} of the run is done)"


def _rough(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5, 5 * round(seconds / 5))} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
