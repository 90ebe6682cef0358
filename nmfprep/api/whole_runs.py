"""`unmix` and `apply`: all that the commands `run` and `apply` do, from Python."""

import os
import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nmfprep.api.arguments import option_groups
from nmfprep.api.cubes import is_location, source_of, take_objects
from nmfprep.core.errors import NmfprepWarning
from nmfprep.formats.locations.urls import absolute
from nmfprep.formats.readers.containers.python_array import with_coordinates_of
from nmfprep.formats.readers.containers.time_steps import TimeSeriesError
from nmfprep.formats.source import Source
from nmfprep.options.compute import Compute
from nmfprep.options.method import Mapping, Method
from nmfprep.options.reading import FILE_OPTIONS, Reading
from nmfprep.options.scoring import Scoring
from nmfprep.pipeline.completion import complete_job
from nmfprep.pipeline.job import Checked, Job, check
from nmfprep.pipeline.scenes.inputs import SceneInput, is_list_of_scenes
from nmfprep.pipeline.scenes.job import CheckedScenes, check_scenes
from nmfprep.pipeline.spectra.given import spectra_of
from nmfprep.pipeline.warm_up import compiling_in_background
from nmfprep.report.terminal import in_notebook, notebook_progress, terminal_progress
from nmfprep.store.result import load_result, open_result

if TYPE_CHECKING:
    import xarray

Location = str | os.PathLike[str]


def unmix(
    cube: Any,
    rank: int | str = "auto",
    epsilon: float | str = "auto",
    output: Location | None = None,
    cluster: Any = None,
    *,
    overwrite: bool = False,
    progress: bool = True,
    **flags: Any,
) -> Any:
    """Split a cube into materials and maps. The numbers are those of `nmfprep run`.

    Parameters
    ----------
    cube : path, URL, or (y, x, band) or (row, column) array
        NumPy, masked, Dask, xarray, pandas or SciPy sparse. An array is cleaned as a file is: a pixel with NaN
        or a masked value is left out. A DataArray's coordinates and CRS come through. A list of paths, cubes or
        matrices is many scenes with one set of materials, and so is a cube with a time dimension.
    rank : int or "auto"
        The number of materials.
    epsilon : float or "auto"
        How far below zero P may go, as a share of each band's peak.
    output : path or URL
        The store to keep the run in. Without it the run works in a temporary folder, and the result is held in
        memory. The workers of a cluster on other machines need one that they can reach. For many scenes it is a folder.
    cluster : address, cluster file or distributed.Client
        By default the work runs on this machine.
    overwrite : bool
        Replace a finished result of other input or settings in ``output``.
    progress : bool
        False shows no progress and no log. Warnings and doubts are still given, as `NmfprepWarning`.
    **flags
        The command's other flags, with ``_`` for ``-``: ``drop_bands="0-4"``, ``refine="off"``, ``workers=2``.
        ``known``, ``library`` and ``reference`` take all that `apply` takes for its spectra. ``mask``, ``dark``,
        ``white`` and ``reference_abundances`` take arrays, DataArrays and DataFrames as well as paths.

    Returns
    -------
    xarray.Dataset
        As from `open_result`: ``endmembers``, ``abundances``, ``residual``, ``outlier``, ``U``, ``V`` and more.
        For many scenes, a list with one for each.
    """
    flags |= {"rank": rank, "epsilon": epsilon, "cluster": cluster if is_location(cluster) else None}
    objects = take_objects(flags)
    method, reading, compute, scoring = option_groups("unmix", flags, Method, Reading, Compute, Scoring)
    return _run_job(
        Job("", "", "run", method, reading, compute, scoring, overwrite),
        cube,
        output,
        cluster,
        objects,
        progress,
    )


def apply(
    spectra: Any,
    cube: Any,
    output: Location | None = None,
    *,
    cluster: Any = None,
    overwrite: bool = False,
    progress: bool = True,
    **flags: Any,
) -> Any:
    """Map known materials in a cube. The numbers are those of `nmfprep apply`.

    Parameters
    ----------
    spectra : path, URL, result, or (material, band) array
        A run's store or its result; a file of spectra, which is resampled to the cube's bands; or an array on
        the cube's bands. A DataFrame is read as its CSV file would be. A DataArray's ``material_name`` names the
        materials.
    **flags
        The command's flags, such as ``abundances="area"`` or ``max_per_pixel=2``.

    The other parameters are those of `unmix`. Of many scenes, one that cannot be mapped gives a warning and None.
    """
    flags["cluster"] = cluster if is_location(cluster) else None
    objects = take_objects(flags)
    mapping, reading, compute = option_groups("apply", flags, Mapping, Reading, Compute)
    job = Job("", "", "apply", Method(**dict(mapping)), reading, compute, overwrite=overwrite)
    if is_location(spectra):
        job = replace(job, spectra=os.fspath(spectra))
    else:
        objects["spectra"] = spectra_of(spectra)
    return _run_job(job, cube, output, cluster, objects, progress)


def _run_job(
    job: Job, cube: Any, output: Location | None, cluster: Any, objects: dict[str, Any], progress: bool
) -> Any:
    """Run a job on ``cube``, show its progress, and pass on its warnings."""
    with ExitStack() as stack:
        store = output
        if store is None:
            store = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nmfprep-")), "run")
        on_progress = stack.enter_context(
            notebook_progress()
            if progress and in_notebook()
            else terminal_progress(with_warnings=False, quiet=not progress)
        )
        stack.enter_context(compiling_in_background())
        checked = _checked(replace(job, output=os.fspath(store)), cube, objects)
        summary = complete_job(checked, on_progress, client=None if is_location(cluster) else cluster)
        result: Any
        if isinstance(checked, CheckedScenes):
            if output is not None:
                from nmfprep.report.html.scenes_page import write_scenes_page

                write_scenes_page(summary)
            result = [
                own["output"]
                and _scene_result(checked, task.scene, own["output"], is_kept=output is not None)
                for task, own in zip(checked.tasks, summary["scenes"], strict=True)
            ]
        else:
            result = _result(store, cube, lambda: checked.source, is_kept=output is not None)
    for message in (*(summary["doubts"] or ()), *summary["warnings"]):
        warnings.warn(message, NmfprepWarning, stacklevel=3)
    return result


def _checked(job: Job, cube: Any, objects: dict[str, Any]) -> Checked:
    if is_list_of_scenes(cube):
        return check_scenes(job, cube, objects)
    layers = {name: objects[name] for name in FILE_OPTIONS if name in objects}
    source, name = None, os.fspath(cube) if is_location(cube) else ""
    try:
        # A stamp of the files cannot tell whether an array has changed, so such an input counts by its values.
        if layers or not is_location(cube):
            source = source_of(cube, job.reading, layers)
            name = absolute(name) if name else source.name
        return check(replace(job, input=name), source, objects)
    except TimeSeriesError:
        pass
    return check_scenes(job, [cube], objects)


def _result(store: Location, cube: Any, source: Callable[[], Source], *, is_kept: bool) -> "xarray.Dataset":
    result = open_result(store) if is_kept else load_result(store)
    if is_kept:
        result.encoding["source"] = os.fspath(store)
    return with_coordinates_of(cube, result, source()) if hasattr(cube, "dims") else result


def _scene_result(
    checked: CheckedScenes, scene: SceneInput, store: str, *, is_kept: bool
) -> "xarray.Dataset":
    """A date becomes the coordinate ``time``, along which xarray can join the results."""
    source = partial(scene.open, checked.job.reading, checked.order.layers)
    result = _result(store, scene.array, source, is_kept=is_kept)
    return result.assign_coords(time=np.datetime64(scene.date, "s")) if scene.date else result
