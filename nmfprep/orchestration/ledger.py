"""What an outbox remembers of each cube, so that no tick repeats another's work."""

import json
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Literal, NamedTuple

from nmfprep.store.folder import open_folder, store_errors
from nmfprep.store.lock import locked

LEDGER = ".nmfprep"
_ENTRY = "entry.json"


class Entry(NamedTuple):
    key: str  # names the cube's files as they were, and all that was asked for
    outcome: Literal["started", "finished", "refused"]
    reason: str = ""


class Ledger:
    """The place of one cube in the outbox's ledger."""

    def __init__(self, outbox: str, cube: str) -> None:
        self.folder = open_folder(f"{outbox}/{LEDGER}/{cube}")

    def read(self) -> Entry | None:
        with store_errors(self.folder.location, "read"):
            text = self.folder.read(_ENTRY)
        with suppress(ValueError, TypeError):  # A damaged entry costs only a second look at its cube.
            return Entry(**json.loads(text or b""))
        return None

    def write(self, entry: Entry) -> None:
        with store_errors(self.folder.location, "write"):
            self.folder.write(_ENTRY, json.dumps(entry._asdict()).encode())

    def claim(self) -> AbstractContextManager[object]:
        """Take the cube for this tick alone, or raise `BusyError`. A dead tick's claim lapses."""
        held = ExitStack()
        with store_errors(self.folder.location, "write"):
            held.enter_context(locked(self.folder))
        return held
