"""Opening a finished run."""

import os
from typing import TYPE_CHECKING

from nmfprep.core.errors import InputError
from nmfprep.store.folder import store_errors
from nmfprep.store.group import Group, damage, zarr_store
from nmfprep.store.manifest import RESULT, Manifest, current_run, read_manifest, store_location

if TYPE_CHECKING:
    import xarray


def finished_run(location: str, needs: str = RESULT) -> Manifest:
    """The manifest of the run that the store holds, if it has the stage that the caller ``needs``."""
    manifest = read_manifest(location)
    if manifest is None:
        raise InputError(f"There is no store at {location}.")
    run = current_run(location, manifest)
    if run is None or needs not in run["stages"]:
        raise InputError(f"{location} holds no finished result yet. `nmfprep run` goes on from what it has.")
    return run


def open_result(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Open a finished run, from a path or URL. Values are read when they are used.

    A cube has ``U``, ``V``, ``abundances``, ``endmembers``, ``brightness`` and ``residual``; a matrix has
    ``U`` and ``V``. The attributes hold the rank, ε, ρ(B), the errors and the georeferencing.
    """
    import xarray

    location = store_location(path)
    run = finished_run(location)
    group = Group(location, run["stages"][RESULT])
    if not group.finished():
        raise damage(f"its {RESULT} group is missing")
    with store_errors(location, "read"):
        store = zarr_store(f"{location}/{group.path}", read_only=True)
        result = xarray.open_zarr(store, consolidated=False, zarr_format=3, chunks=None)
    if missing := set(run.get("arrays", {}).get(RESULT, ())) - set(result.variables):
        raise damage(f"the array {group.path}/{min(missing)} is missing")
    return result
