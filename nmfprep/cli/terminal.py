"""What the commands print: progress and logs on stderr, results on stdout. Users' text is never markup."""

import json
import logging
import os
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text


def plain(text: str) -> Text:
    """A file's own text could otherwise carry escape sequences to the terminal."""
    return Text("".join(c if c.isprintable() else repr(c)[1:-1] for c in text))


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False))


def print_rows(rows: Iterable[tuple[str, str]]) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for label, text in rows:
        table.add_row(plain(label), plain(text))
    console = Console()
    if not console.is_terminal:  # A log or a pipe gets each fact on one line.
        console.width = 10**4
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def print_summary(summary: dict[str, Any], *more: tuple[str, str]) -> None:
    from nmfprep.report.facts import summary_rows

    store = shlex.quote(summary["output"])
    onward = [("Next", f"nmfprep report {store}")] if summary["error"] is not None and not more else []
    print_rows([*summary_rows(summary), *onward, *more])


class _ConsoleHandler(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self.console = console

    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        text = plain("warning: " * warning + record.getMessage())
        self.console.print(text, style="yellow" if warning else "dim", soft_wrap=True)


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep stdout for the result, whatever a solver, a worker process or a cluster library prints."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def showing_progress() -> Iterator[Callable[[str, int, int], None]]:
    """Show our log, and on a terminal a bar for the tasks in hand."""
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    progress = Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    )
    bar = progress.add_task("starting", total=None)

    def on_progress(label: str, done: int, total: int) -> None:
        if not done:
            progress.reset(bar)
        progress.update(bar, description=label, completed=done, total=total)

    log, handler = logging.getLogger("nmfprep"), _ConsoleHandler(console)
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with _stdout_to_stderr(), progress:
            yield on_progress
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
