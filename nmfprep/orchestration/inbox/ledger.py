"""What an outbox remembers of each cube, so that no tick repeats another's work."""

import json
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any, Literal, NamedTuple

from nmfprep.store.folder import Folder, open_folder, store_errors
from nmfprep.store.lock import locked

LEDGER = ".nmfprep"
_ENTRY = "entry.json"
_INDEX = ".finished.json"  # No cube's name starts with a dot.


class Entry(NamedTuple):
    """The first release wrote only the first three fields."""

    key: str  # names the sizes and times of the cube's files, and all that was asked for
    outcome: Literal["queued", "started", "finished", "failed", "refused", "set aside"]
    reason: str = ""
    change: str = ""  # moves whenever the files may have changed, even if their sizes and times have not
    run: str = ""  # the deployed flow run that has it in hand, or had it last
    failures: int = 0
    strikes: int = 0  # those of the failures that the cube itself may have caused
    retry_at: float = 0.0  # in seconds since the epoch
    alert: bool = False  # no tick has reported this outcome yet, and one must


class Ledger:
    """The place of one cube in the outbox's ledger."""

    def __init__(self, outbox: str, cube: str) -> None:
        self.folder = open_folder(f"{outbox}/{LEDGER}/{cube}")

    def read(self) -> Entry | None:
        fields = _read(self.folder, _ENTRY)
        with suppress(TypeError):
            return Entry(**{name: value for name, value in fields.items() if name in Entry._fields})
        return None

    def write(self, entry: Entry) -> None:
        _write(self.folder, _ENTRY, entry._asdict())

    def claim(self) -> AbstractContextManager[object]:
        """Take the cube for this run alone, or raise `BusyError`. A dead run's claim lapses."""
        held = ExitStack()
        with store_errors(self.folder.location, "write"):
            held.enter_context(locked(self.folder))
        return held


def read_index(outbox: str) -> dict[str, str]:
    """The version of each finished cube. It only repeats their entries, to save a request for each."""
    return _read(open_folder(f"{outbox}/{LEDGER}"), _INDEX)


def write_index(outbox: str, index: dict[str, str]) -> None:
    _write(open_folder(f"{outbox}/{LEDGER}"), _INDEX, index)


def _read(folder: Folder, name: str) -> dict[str, Any]:
    with store_errors(folder.location, "read"):
        text = folder.read(name)
    with suppress(ValueError, TypeError):  # A damaged record costs only a second look at its cubes.
        return dict(json.loads(text or b""))
    return {}


def _write(folder: Folder, name: str, record: dict[str, Any]) -> None:
    with store_errors(folder.location, "write"):
        folder.write(name, json.dumps(record).encode())
