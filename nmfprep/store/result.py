"""Opening a finished run."""

import os
from typing import TYPE_CHECKING

from nmfprep.core.errors import InputError
from nmfprep.store.folder import store_errors
from nmfprep.store.group import Group
from nmfprep.store.manifest import RESULT, Manifest, current_run, read_manifest, store_location
from nmfprep.store.strict import damage, strict_store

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


def has_whole_result(location: str, run: Manifest) -> bool:
    """Whether the run's result has lost nothing. This takes a listing, and reads no chunk."""
    group = Group(location, run["stages"][RESULT])
    return group.is_whole() and set(run["arrays"][RESULT]) <= set(group.array_names())


def open_result(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Open a finished run, from a path or URL. Values are read when they are used.

    It has ``endmembers``, ``abundances``, ``brightness`` and ``residual``, and unless it comes from ``apply``,
    ``U`` and ``V``. The attributes hold the rank, ε, ρ(B), the errors, the georeferencing, and the run's
    ``doubts``, ``warnings`` and ``notes``.
    """
    import xarray

    location = store_location(path)
    run = finished_run(location)
    group = Group(location, run["stages"][RESULT])
    if not group.finished():
        raise damage(f"its {RESULT} group is missing")
    with store_errors(location, "read"):
        store = strict_store(location)
        result = xarray.open_zarr(store, group=group.path, consolidated=False, zarr_format=3, chunks=None)
    if missing := set(run["arrays"][RESULT]) - set(result.variables):
        raise damage(f"the array {group.path}/{min(missing)} is missing")
    result.attrs = {name: value for name, value in group.record.items() if value is not None}
    return result.assign_attrs({name: list(run["summary"][name]) for name in ("warnings", "notes")})


def load_result(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """As `open_result`, but in memory. The maps are read without zarr, which takes three times as long."""
    location = store_location(path)
    with open_result(location) as result:
        group = Group(location, finished_run(location)["stages"][RESULT])
        for name, variable in result.data_vars.items():
            if variable.dtype.kind == "f":
                variable.data = group.read(str(name))
        return result.load()
