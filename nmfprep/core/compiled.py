"""The decorator behind every compiled kernel."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Reassociation lets sums vectorise. Full fastmath would also assume away the NaNs that we test for.
# Releasing the GIL keeps a Dask worker answering heartbeats while a kernel runs.
_FLAGS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "nogil": True, "error_model": "numpy"}
_INNER: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile on first call, and cache beside the source, else in the user's cache folder, else not."""
    try:
        return numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # Numba found nowhere to write.
        return numba.njit(**_FLAGS)(function)


def inner_kernel(function: F) -> F:
    """A kernel that allocates nothing and is only called by other kernels, so that it needs no
    reference counting, no Python wrapper and no cache of its own."""
    return numba.njit(**_FLAGS, **_INNER)(function)
