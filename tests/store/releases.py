"""Stores as the releases wrote them. Every later release must read them, so the fixtures are never made again.

For ab08c24, ``version_1.zarr`` is the run of ``scene.npy`` with no options, between two ``memory://`` URLs, and the
archive holds the stores of `FIRST_COMMANDS`. Its "stamped" took its input for a large one, and so knows it by size
and time alone. For later releases, see ``fixtures/make_stores.py``. In all, "pending" was stopped while its
result replaced one of rank 2, and "unfinished" in mid-run.
"""

import json
import os
import shutil
import tarfile
from functools import cache
from pathlib import Path

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIRST, SECOND, THIRD = "ab08c24", "953900c", "0017e53"
_FLAGS = "--rank 3 --epsilon 0.004 --starts 2 --max-iter 60"
FIRST_COMMANDS = {
    "default": "run default.npy",
    "mapped": f"run mapped.hdr --mask mask.npy --drop-bands 0 {_FLAGS}",
    "matrix": f"run matrix.npy {_FLAGS}",
    "apply": "apply mapped.zarr other.npy",
    "pending": f"run scene.npy {_FLAGS}",
    "stamped": f"run scene.npy {_FLAGS}",
    "preprocess": f"preprocess scene.npy {_FLAGS}",
    "unfinished": f"run scene.npy {_FLAGS}",
}


@cache
def _files(release):
    name = "version_1_kinds.tar.xz" if release == FIRST else f"stores_{release}.tar.xz"
    with tarfile.open(FIXTURES / name) as archive:
        return [(member, archive.extractfile(member).read()) for member in archive if member.isfile()]


def unpack(release, folder, wanted=lambda kind: True):
    """Put a release's inputs and ``wanted`` stores in a folder. Returns the command that made each ``KIND.zarr``."""
    for member, data in _files(release):
        top, *below = Path(member.name).parts
        if not below or wanted(top.removesuffix(".zarr")):
            (path := folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            os.utime(path, (member.mtime, member.mtime))
    if release != FIRST:
        return json.loads((folder / "commands.json").read_text())
    shutil.copytree(FIXTURES / "version_1.zarr", folder / "default.zarr")
    shutil.copy(FIXTURES / "scene.npy", folder / "default.npy")
    return FIRST_COMMANDS
