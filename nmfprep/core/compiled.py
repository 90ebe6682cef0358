"""The decorator behind every compiled kernel."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Reassociation lets sums vectorise. Full fastmath would also assume away the NaNs that we test for.
# Releasing the GIL keeps a Dask worker answering heartbeats while a kernel runs.
_FLAGS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "nogil": True, "error_model": "numpy"}
_INNER: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from nmfprep\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: F) -> F:
    """Compile on first call, and cache beside the source, else in the user's cache folder, else not."""
    # Numba notices a change only in the kernel's own file, although it inlines helpers and constants from
    # others. It names the cached code after the function, so the name is made to depend on those too.
    function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename))}"
    try:
        return numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # Numba found nowhere to write.
        return numba.njit(**_FLAGS)(function)


def inner_kernel(function: F) -> F:
    """A kernel that allocates nothing and is only called by other kernels, so that it needs no
    reference counting, no Python wrapper and no cache of its own."""
    return numba.njit(**_FLAGS, **_INNER)(function)


@cache
def _source_digest(file: Path) -> str:
    """Of this file, of every module of ours that it imports directly or not, and of whether bounds are checked."""
    sources: dict[Path, bytes] = {}
    waiting = [file]
    while waiting:
        if (path := waiting.pop()) in sources or not path.is_file():
            continue
        sources[path] = path.read_bytes()
        for module, names in _IMPORT.findall(sources[path].decode()):
            home = _PACKAGE.joinpath(*module.split("."))
            waiting += [home.with_suffix(".py"), *(home / f"{name}.py" for name in re.findall(r"\w+", names))]
    checks = repr(bool(numba.config.BOUNDSCHECK)).encode()  # type: ignore[attr-defined]
    return hashlib.sha256(b"".join([*sources.values(), checks])).hexdigest()[:10]
