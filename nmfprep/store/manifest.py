"""The store's root: whose it is, which run it holds, and how one result replaces another."""

import errno
import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nmfprep.core.errors import BusyError, ClusterError, InputError
from nmfprep.formats.locations.urls import absolute, refuse_credentials
from nmfprep.store.folder import PARTIAL, Folder, LocalFolder, open_folder, store_errors
from nmfprep.store.group import METADATA, Group, damage, group_metadata
from nmfprep.store.lock import LOCK, locked

FORMAT, FORMAT_VERSION = "nmfprep", 1
STAGES, RESULT = "stages", "result"
_HEADER = {"format": FORMAT, "format_version": FORMAT_VERSION}
_UNWRITABLE = (FileNotFoundError, FileExistsError, NotADirectoryError, PermissionError)

Manifest = dict[str, Any]


def store_location(location: Any) -> str:
    refuse_credentials(location)
    if not str(location):
        raise InputError("No store was named.")
    return absolute(location).rstrip("/") or "/"


def read_manifest(location: str) -> Manifest | None:
    """The root's attributes, or None where nothing is yet. Anything that is not our store is refused."""
    folder = open_folder(location)
    with store_errors(location, "read"):
        text = folder.read(METADATA)
        if text is None:
            if not folder.is_file() and set(folder.names()) <= {LOCK, METADATA + PARTIAL}:
                return None
            text = folder.read(METADATA)  # Another run may have made the store just now.
    try:
        manifest = json.loads(text or b"")["attributes"]
        ours, version = manifest["format"] == FORMAT, int(manifest["format_version"])
    except (ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise InputError(f"{location} exists and is not an nmfprep store, so it is left as it is.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{location} has format_version {version}, and this nmfprep reads up to {FORMAT_VERSION}. "
            "It was written by a newer release: upgrade nmfprep."
        )
    return manifest


def _missing_folders(folder: Folder) -> list[Path]:
    """Those that making the store will make, innermost first."""
    if not isinstance(folder, LocalFolder):
        return []
    return [path for path in (folder.root, *folder.root.parents) if not path.exists()]


def current_run(location: str, manifest: Manifest | None) -> Manifest | None:
    """The finished run, with ``stages["result"]`` pointing to where its result can be read just now."""
    if manifest is None or not ("pending" in manifest or "stages" in manifest):
        return None
    run = manifest.get("pending", manifest)
    staged = run["stages"].get(RESULT)
    if staged is None or ("pending" in manifest and Group(location, staged).finished()):
        return run
    return {**run, "stages": {**run["stages"], RESULT: RESULT}}


@dataclass(frozen=True)
class Store:
    """A store that this process holds the lock of."""

    location: str
    folder: Folder
    check_lock: Callable[[], None]

    def run(self) -> Manifest | None:
        return current_run(self.location, read_manifest(self.location))

    def _stages(self) -> dict[str, str]:
        return (self.run() or {}).get("stages", {})

    def stage(self, name: str, key: str) -> Group:
        """Where the stage with this key is, or will be."""
        if name == RESULT:
            # A first result is written in its place. Only a successor has to wait, and be moved.
            held = Group(self.location, RESULT)
            if held.record.get("key") == key if held.finished() else RESULT not in self._stages():
                return held
        return Group(self.location, f"{STAGES}/{name}-{key}")

    def publish(self, run: Manifest) -> None:
        """Make ``run`` the store's own. Its result is complete under ``stages/`` before the old one goes,
        and from the moment it is named as pending, readers and later runs follow it."""
        with store_errors(self.location, "write"):
            self.check_lock()
            staged = run["stages"].get(RESULT, RESULT)
            if staged != RESULT:
                self._write_root({"pending": run})
                self._remove_group(RESULT)
                self.folder.move_group(staged, RESULT)
                run = {**run, "stages": {**run["stages"], RESULT: RESULT}}
            arrays = {name: Group(self.location, path).array_names() for name, path in run["stages"].items()}
            run = {**run, "arrays": arrays}
            self._write_root(run, self._consolidated() if RESULT in run["stages"] else None)

    def collect(self, keep: set[str]) -> None:
        """Delete the stages that neither the finished run nor ``keep`` names."""
        keep = {path for path in keep if not path.startswith(f"{STAGES}/{RESULT}-")}  # It has been moved.
        keep = {*keep, *self._stages().values(), f"{STAGES}/{METADATA}"}
        with store_errors(self.location, "write"):
            self.check_lock()
            for path in {RESULT, *(f"{STAGES}/{name}" for name in self.folder.names(STAGES))} - keep:
                self._remove_group(path)

    def _remove_group(self, path: str) -> None:
        self.folder.remove(f"{path}/{METADATA}")  # First, so that no half counts as finished.
        self.folder.remove(path)

    def _write_root(self, attributes: Manifest, consolidated: Any = None) -> None:
        self.folder.write(
            METADATA, group_metadata({**attributes, **_HEADER}, consolidated_metadata=consolidated)
        )

    def _consolidated(self) -> dict[str, Any]:
        """The result's metadata again in the root, where xarray looks first and warns if it finds none."""
        paths = [RESULT, *(f"{RESULT}/{name}" for name in Group(self.location, RESULT).array_names())]
        nodes = {path: self.folder.read(f"{path}/{METADATA}") for path in paths}
        if missing := [path for path, text in nodes.items() if text is None]:
            raise damage(f"{missing[0]}/{METADATA} is missing")
        metadata = {path: json.loads(text or b"") for path, text in nodes.items()}
        return {"kind": "inline", "must_understand": False, "metadata": metadata}

    def _is_blank(self) -> bool:
        stages = (Group(self.location, f"{STAGES}/{name}") for name in self.folder.names(STAGES))
        return self.run() is None and not any(stage.finished() for stage in stages)


@contextmanager
def open_store(location: str) -> Iterator[Store]:
    """Create or reopen a store, under its lock. A bad input or cluster leaves no blank store."""
    is_new = read_manifest(location) is None
    folder = open_folder(location)
    with ExitStack() as stack:
        with store_errors(location, "write"):
            made = _missing_folders(folder)
            try:
                store = Store(location, folder, stack.enter_context(locked(folder)))
            except OSError as error:
                if is_new and (isinstance(error, _UNWRITABLE) or error.errno == errno.EROFS):
                    raise InputError(f"No store can be made at {location}: {error}.") from None
                raise
            manifest = read_manifest(location)
            if manifest is None:
                store._write_root({})
            elif "pending" in manifest and (run := store.run()):
                store.publish(run)
            folder.write(f"{STAGES}/{METADATA}", group_metadata({}))
        try:
            yield store
        except BusyError:  # The store is now another run's.
            raise
        except (InputError, ClusterError):
            with suppress(OSError):
                if store._is_blank():
                    for path in (STAGES, METADATA, LOCK):
                        folder.remove(path)
                    for empty in made:
                        empty.rmdir()
            raise
