"""The last stage: the maps, written block by block into a group that xarray opens as it is."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from nmfprep.core.blocks import Floats, LeftOut, add, batches
from nmfprep.core.classes import Classes, material_labels
from nmfprep.evaluation.structure import Neighbours
from nmfprep.factorization.left_factor import LeftFactor
from nmfprep.factorization.postprocess import Model, Tallies, merge_tallies, tally_rows
from nmfprep.factorization.postprocess import misfit as factor_misfit
from nmfprep.formats.georeferencing import pixel_area
from nmfprep.options.method import Mapping
from nmfprep.pipeline.engine.run import Stage
from nmfprep.pipeline.engine.stage_arrays import Record, load_model
from nmfprep.pipeline.ingest.plan import plan_shards
from nmfprep.pipeline.ingest.stored_input import POOL, StoredBlocks, Window
from nmfprep.pipeline.results.checks import check_result
from nmfprep.pipeline.results.factors import on_all_rows, scale_blocks
from nmfprep.pipeline.results.layout import Layout
from nmfprep.pipeline.results.material_names import names_of
from nmfprep.pipeline.stored_run import StoredRun
from nmfprep.store.group import Group, Writer
from nmfprep.store.manifest import RESULT
from nmfprep.tuning.noise import FEWEST, distinct_rows, estimate_noise
from nmfprep.unmixing.abundances import energies_and_counts, unmix
from nmfprep.unmixing.uncertainty import Variance, abundance_errors

# What the result's attributes repeat from the records of the stages.
_FIGURES = {
    "preprocess": ("epsilon", "alpha", "spectral_radius"),
    "refine": ("endmembers_from", "known"),
}

Parts = Sequence[Sequence[Sequence[Window]]]  # for each task, the windows of each of its shards
Sums = tuple[Any, ...]


@dataclass(frozen=True)
class _Maps:
    """What a task needs to write one block's maps."""

    blocks: StoredBlocks
    group: Group
    is_cube: bool
    left_factor: LeftFactor | None
    endmembers: Floats
    band_weights: Floats | None
    left_out: LeftOut
    method: Mapping
    classes: Classes | None
    variance: Variance | None  # with --uncertainty
    V: Floats | None  # for one of many scenes, whose own error of U V is not known yet
    scratch: Group | None = None  # takes U, if the model is still to be finished


def _write_result(run: StoredRun, group: Group) -> Record:
    ingested, spectra, method = run.ingested, run.checked.spectra, run.method
    endmembers = spectra.on(run.bands) if spectra else run.groups["refine"].read("endmembers")
    left_out = LeftOut() if spectra else run.left_out
    pixel_bytes = 8 * ((2 + method.uncertainty) * len(endmembers) + 3)  # of all the maps
    memory, slots = run.resources.task_memory, run.executor.slots
    shard = plan_shards(ingested.shape[:2], ingested.block_shape, pixel_bytes, memory, slots)
    whole = left_out.bridged(endmembers)
    names = names_of(run, whole)["material_names"]
    layout = Layout(group, ingested, len(endmembers), shard, names and material_labels(names))
    layout.put("endmembers", whole)
    layout.create_map("abundances", per_material=True)
    if classes := Classes.of(names):
        layout.put_class_names(classes.names)
        layout.create_map("class_abundances", per_class=True)
    if variance := _variance(run, endmembers) if method.uncertainty else None:
        layout.create_map("abundance_error", per_material=True)
    if "noise" in run.groups:
        layout.put_by_band("noise", run.groups["noise"].read("deviations"))
    layout.create_map("brightness")
    layout.create_map("residual")
    if (weights := band_weights(run)) is not None:
        layout.put_by_band("band_weight", weights)
    if baseline := ingested.cleaning.baseline:
        layout.put_baseline(baseline)
    model = None if spectra else run.load(load_model, "postprocess")
    record = {} if model is None else _describe_factors(run, layout, model)

    maps = _Maps(
        ingested.blocks,
        group,
        ingested.is_cube,
        None if model is None else model.left_factor,
        endmembers,
        weights,
        left_out,
        method,
        classes,
        variance,
        model.V if model and POOL in run.groups else None,
    )
    parts = batches(ingested.windows_by_shard(shard), slots)
    if model is not None and run.groups["postprocess"].record.get("on_sample"):
        model, sums = _write_and_finish(run, layout, parts, maps, model)
    else:
        sums = _write_maps(run, parts, maps)[0]
    if model is not None:
        layout.put("V", left_out.bridged(model.V))
        record |= {name: getattr(model, name) for name in ("error", "error_plain", "error_inverse")}
        record["empty_materials"] = np.flatnonzero(~model.V.any(axis=1)).tolist() or None
    misfit, energy, shares, share_variances, unlit, of_factors, *of_pairs = sums
    if maps.V is not None:
        record["error"] = float(np.sqrt(of_factors[0] / (of_factors[1] or 1.0)))
    error = float(np.sqrt(misfit / (energy or 1.0)))
    findings = check_result(run, endmembers, error, Neighbours(*of_pairs) if of_pairs else None)
    if findings.missing is not None:
        layout.put_by_band("missing_spectrum", findings.missing)
    if method.abundances == "area" and (each := pixel_area(ingested.scene.crs, ingested.scene.transform)):
        layout.put("area", each * shares)
        record["areas_m2"] = (each * shares).tolist()
        if variance:
            layout.put("area_error", errors := each * np.sqrt(share_variances))
            record["area_errors_m2"] = errors.tolist()
    record |= {
        "rank": len(endmembers),
        "scene": ingested.group.record["name"],
        "input_pixels": list(ingested.shape[: len(layout.pixel_dims)]),
        "input_bands": ingested.shape[2],
        "baseline": baseline and baseline.kind,
        "abundance_kind": method.abundances,
        "max_per_pixel": method.max_per_pixel,
        "unmixing_error": error,
        "squared_norm": float(energy),
        "home_error": spectra and spectra.home_error,
        **findings.to_json(),
        "mean_abundances": (shares / (shares.sum() or 1.0)).tolist(),
        "unlit_pixels": unlit,
        "crs": ingested.scene.crs,
        "transform": ingested.scene.transform,
    }
    return {name: value for name, value in record.items() if value is not None}


def band_weights(run: StoredRun) -> Floats | None:
    """None if all bands count alike. Spectra that come from a run or a report bring their weights with them."""
    if spectra := run.checked.spectra:
        if spectra.weights is None or run.method.noise != "auto":
            return None
        weights = spectra.weights[np.searchsorted(spectra.bands, run.bands)]
    else:
        weights = run.noise.weights(run.rank)
    return weights if (weights != 1).any() else None


def _variance(run: StoredRun, endmembers: Floats) -> Variance:
    """The errors follow the noise of this very scene, also if the fit took it for white or for that of many."""
    rows = distinct_rows(run.subsample().values)
    if len(rows) < FEWEST:
        return Variance.of_few(run.noise, rows, endmembers)
    noise = estimate_noise(rows) if run.method.noise == "white" or POOL in run.groups else run.noise
    gaps = np.isnan(run.ingested.raw_subsample().values)
    return Variance.of(noise, rows, 1 - gaps.sum(axis=0) / (len(gaps) or 1))


def _describe_factors(run: StoredRun, layout: Layout, model: Model) -> Record:
    """Declare the variables that exist only if the run found its own materials. Returns their part of the record."""
    left_out = run.left_out
    layout.put("stability", run.groups["nmf"].read("stability")[model.order])
    layout.create_map("U", per_material=True)
    layout.create_map("outlier", dtype=bool)
    record = {
        "algorithm": run.method.algorithm,
        "sparse": run.sparse if "preprocess" in run.groups else None,
        "noise_power": run.noise.power,
        "outlier_pixels": len(left_out.rows),
        "noisy_bands": [run.bands[k] for k in left_out.columns],
    }
    for stage, names in _FIGURES.items():
        if stage in run.groups:
            record |= {name: run.groups[stage].record.get(name) for name in names}
    return record


def _write_and_finish(
    run: StoredRun, layout: Layout, parts: Parts, maps: _Maps, draft: Model
) -> tuple[Model, Sums]:
    """Write the maps, and finish in the same pass a model that was fitted to the sample."""
    scratch = run.store.begin("unscaled", "")
    layout.create_like("U", scratch)
    sums, tallies = _write_maps(run, parts, replace(maps, scratch=scratch))
    model, peaks = on_all_rows(run, draft, tallies)
    if peaks is None:
        _write_maps(run, parts, replace(maps, left_factor=model.left_factor))
    else:
        deque(run.executor.map(scale_blocks, parts, scratch, maps.group, peaks, label="scaling U"), 0)
    run.store.discard(scratch.path)
    return model, sums


def _write_maps(run: StoredRun, parts: Parts, maps: _Maps) -> tuple[Sums, Tallies]:
    run.count_pass()
    return reduce(_merge, run.executor.map(_write_blocks, parts, maps, label="maps"))


def _merge(left: tuple[Sums, Tallies], right: tuple[Sums, Tallies]) -> tuple[Sums, Tallies]:
    return add(left[0], right[0]), merge_tallies(left[1], right[1])


def _write_blocks(shards: Sequence[Sequence[Window]], maps: _Maps) -> tuple[Sums, Tallies]:
    with maps.group.writing() as writer, (maps.scratch or maps.group).writing() as writer_of_U:
        blocks = (window for windows in shards for window in windows)
        return reduce(_merge, (_write_block(window, maps, writer, writer_of_U) for window in blocks))


def _write_block(window: Window, maps: _Maps, writer: Writer, writer_of_U: Writer) -> tuple[Sums, Tallies]:
    """The sums are the squared residual and squared norm of the block's kept pixels, the sums of its abundances and
    of their variances, how many of its pixels are unlit, and the first two for U V. The `Neighbours` follow, if the
    materials were found in this cube."""
    valid, measured = maps.blocks.measured(window)
    values = maps.left_out.zeroed(measured)
    outlier = maps.left_out.holds(maps.blocks.positions(window, valid))

    def write(name: str, rows: np.ndarray, masked: float = np.nan, writer: Writer = writer) -> None:
        shape = (*valid.shape, *rows.shape[1:])
        if len(rows) == valid.size:
            image = rows.reshape(shape)
        else:
            image = np.full(shape, masked, rows.dtype)
            image[valid] = rows
        if maps.is_cube:
            writer.write(name, window, image)
        else:
            writer.write(name, window[:1], image[:, 0])

    of_factors, tallies = np.zeros(2), Tallies()
    if maps.left_factor is not None:
        rows = maps.left_out.zeroed(maps.blocks.filled(measured))
        if maps.scratch is None:
            U = maps.left_factor(rows)
        else:
            U, tallies = tally_rows(rows, maps.left_factor, ~outlier)
        write("U", U, writer=writer_of_U)
        if maps.V is not None:
            squares = factor_misfit(rows, U, maps.V), np.einsum("ij,ij->i", rows, rows)
            of_factors = np.sum(squares, axis=1, where=~outlier)
        write("outlier", outlier, masked=False)
    energy, counts = sizes = energies_and_counts(values)
    abundances, brightness, misfit = unmix(
        values, maps.endmembers, maps.method.abundances, maps.method.max_per_pixel, maps.band_weights, sizes
    )
    write("abundances", abundances)
    if maps.classes:
        write("class_abundances", maps.classes.sums(abundances))
    variances = 0.0
    if maps.variance:
        fit = maps.endmembers, maps.method.abundances, maps.band_weights
        errors = abundance_errors(abundances, brightness, np.isnan(values), *fit, maps.variance)
        write("abundance_error", errors)
        variances = np.nansum(errors**2, axis=0)
    write("brightness", brightness)
    write("residual", np.sqrt(misfit / (counts - len(maps.left_out.columns)).clip(1)))
    unlit = int((brightness == 0).sum())
    sums = (
        misfit[~outlier].sum(),
        energy[~outlier].sum(),
        np.nansum(abundances, axis=0),
        variances,
        unlit,
        of_factors,
    )
    if maps.left_factor is None or not maps.is_cube:
        return sums, tallies
    counted, kept = valid.copy(), ~outlier & (brightness > 0)
    counted[valid] = kept
    return (*sums, *Neighbours.of(abundances[kept] * brightness[kept, None], counted)), tallies


def _settings(run: StoredRun) -> Record:
    spectra = {name: getattr(run.checked, name) for name in ("spectra", "library")}
    return {
        **run.options("abundances", "max_per_pixel", "noise", "uncertainty"),
        **{name: s and s.key for name, s in spectra.items()},
        "home_error": run.checked.spectra and run.checked.spectra.home_error,
    }


MAPS = Stage(
    RESULT,
    "writing the maps",
    revision=5,
    built_on=("ingest", "noise", "refine"),
    settings=_settings,
    compute=_write_result,
)
