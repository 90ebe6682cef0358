"""The check that each worker makes before any work is sent to it."""

import uuid

from nmfprep.core.errors import NmfprepError
from nmfprep.formats.locations.files import look_at, reading_errors
from nmfprep.store.group import Group
from nmfprep.store.manifest import read_manifest

_SHARE = "Use a shared file system or an object store, and give the workers its credentials."


def probe_reading(location: str) -> str | None:
    """For work that only reads: say so if this worker cannot see the store."""
    try:
        return None if read_manifest(location) else f"cannot see the store {location}. {_SHARE}"
    except NmfprepError as error:
        return f"cannot use the store {location}: {error.__cause__ or error}. {_SHARE}"


def probe(meeting: Group, token: str, source: str | None) -> str | None:
    """Say what this worker cannot reach, if anything."""
    try:
        if meeting.read_file("token") != token.encode():
            return f"cannot see the store {meeting.location}. {_SHARE}"
        meeting.write_file(uuid.uuid4().hex, b"")
    except NmfprepError as error:
        return f"cannot use the store {meeting.location}: {error.__cause__ or error}. {_SHARE}"
    try:
        if source is not None:
            with reading_errors(source, "a file"):
                look_at(source)
    except NmfprepError as error:
        return f"cannot read the input: {error} {_SHARE}"
    return None
