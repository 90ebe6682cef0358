"""NeXus, HyperSpy, AnnData and 10x."""

import gzip
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from nmfprep.core.errors import InputError
from nmfprep.formats.readers.products import annotated_data
from tests.formats.scenes import BANDS, COUNTS, LINES, SAMPLES, read

SPECTRA = COUNTS.reshape(-1, BANDS)
SPARSE = np.where(SPECTRA > 1500, SPECTRA, 0)
ENERGIES = 280 + 0.5 * np.arange(BANDS)
CELLS, GENES = tuple(f"cell {i}" for i in range(len(SPECTRA))), tuple(f"gène {i}" for i in range(BANDS))


def nexus_group(file, name="entry/data"):
    group = file.create_group(name)
    group.attrs["NX_class"] = np.bytes_("NXdata")
    group["sample_y"], group["sample_x"] = np.arange(LINES) / 2, np.arange(SAMPLES) / 2
    group["photon"] = ENERGIES
    group["photon"].attrs["units"] = "eV"
    return group


@pytest.mark.parametrize("order", [(2, 0, 1), (0, 2, 1), (1, 0, 2)])
@pytest.mark.parametrize("style", ["axes", "indices", "old", "oldest"])
def test_nexus_axes_in_any_order(tmp_path, order, style):
    names = [("sample_y", "sample_x", "photon")[axis] for axis in order]
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/a_detector/data"] = COUNTS.transpose(order)
        file["entry/a_detector/other"] = COUNTS + 1
        group = nexus_group(file)
        group["counts"] = (
            h5py.SoftLink("/entry/a_detector/data") if style == "axes" else file["entry/a_detector/data"]
        )
        if style == "old":
            group["counts"].attrs.update(signal=1, axes=":".join(names))
        elif style == "oldest":
            group["counts"].attrs["signal"] = "1"
            for number, name in enumerate(reversed(names), 1):
                group[name].attrs["axis"] = number
        else:
            group.attrs.update(signal="counts", axes=names if style == "axes" else ["."] * 3)
            group.attrs.update({f"{name}_indices": i for i, name in enumerate(names) if style == "indices"})
    source, _, _, values = read(tmp_path / "a.nxs")
    assert source.shape == COUNTS.shape and np.array_equal(values, SPECTRA)
    assert (source.scene.wavelengths, source.scene.wavelength_units) == (tuple(ENERGIES), "eV")


def test_loom_has_a_row_for_each_cell(tmp_path):
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file["matrix"], file["row_attrs/Gene"], file["col_attrs/CellID"] = SPECTRA.T, GENES, CELLS
    source, _, _, values = read(tmp_path / "a.loom")
    assert np.array_equal(values, SPECTRA)
    assert (source.scene.row_names, source.scene.column_names) == (CELLS, GENES)


def test_nexus_default_bin_edges_and_scaling(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        for name in ("first", "second"):
            group = nexus_group(file, f"entry/{name}")
            group["counts"], group["tof"] = COUNTS, np.arange(BANDS + 1) * 10
            group.attrs.update(signal="counts", axes=[".", ".", "tof"])
        group["counts_scaling_factor"], group["counts_offset"] = 0.5, 10
    with pytest.raises(InputError, match=r"several signals: entry/first/counts .* --variable"):
        read(tmp_path / "a.nxs")
    assert np.array_equal(read(tmp_path / "a.nxs", variable="entry/first")[3], SPECTRA)
    with h5py.File(tmp_path / "a.nxs", "a") as file:
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "second"
    source, _, _, values = read(tmp_path / "a.nxs")
    assert np.array_equal(values, (SPECTRA + 10) * 0.5) and source.scene.wavelengths[:2] == (5, 15)


def test_a_nexus_signal_in_another_file_is_refused(tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as frames, h5py.File(tmp_path / "a.nxs", "w") as file:
        frames["data"] = COUNTS
        nexus_group(file)["data"] = h5py.ExternalLink("frames.h5", "data")
    with pytest.raises(InputError, match="lies in other files"):
        read(tmp_path / "a.nxs")


@pytest.mark.parametrize("is_image_stack", [False, True])
def test_hyperspy(tmp_path, is_image_stack):
    band = 0 if is_image_stack else 2
    with h5py.File(tmp_path / "a.hspy", "w") as file:
        signal = file.create_group("Experiments/__unnamed__")
        signal["data"] = np.moveaxis(COUNTS, 2, band)
        signal["original_metadata/survey_image"] = np.ones((99, 99, 3))
        for axis in range(3):
            attrs = signal.create_group(f"axis-{axis}").attrs
            attrs.update(navigate=(axis == band) == is_image_stack, units="eV" if axis == band else "nm")
            if is_image_stack and axis == band:
                signal[f"axis-{axis}/axis"] = ENERGIES
            else:
                attrs.update(scale=0.5, offset=280.0)
    source, _, _, values = read(tmp_path / "a.hspy")
    assert source.shape == COUNTS.shape and np.array_equal(values, SPECTRA)
    assert (source.scene.wavelengths, source.scene.wavelength_units) == (tuple(ENERGIES), "eV")


def put_sparse(file, name, matrix):
    group = file.create_group(name)
    group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
    group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape})
    return group


@pytest.mark.parametrize("layout", ["dense", "csr", "csc"])
def test_anndata(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(annotated_data, "ENTRIES_AT_ONCE", 37)
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file.attrs["encoding-type"] = "anndata"
        if layout == "dense":
            file["X"] = SPARSE
        else:
            put_sparse(file, "X", scipy.sparse.coo_array(SPARSE).asformat(layout))
        put_sparse(file, "layers/counts", scipy.sparse.csr_array(2 * SPARSE))
        file["uns/spatial/images/hires"], file["obsm/spatial"] = np.ones((99, 99, 3)), np.ones((117, 2))
        file["obs/barcode"], file["var/_index/values"] = CELLS, GENES
        file["obs"].attrs["_index"] = "barcode"
    source, _, _, values = read(tmp_path / "a.h5ad")
    assert np.array_equal(values, SPARSE) and (source.scene.row_names, source.scene.column_names) == (
        CELLS,
        GENES,
    )
    part = pickle.loads(pickle.dumps(source.window(slice(20, 71), slice(None), slice(3, 9))))()
    assert np.array_equal(part.values[:, 0], SPARSE[20:71, 3:9])
    assert np.array_equal(read(tmp_path / "a.h5ad", variable="counts")[3], 2 * SPARSE)


def test_10x_hdf5_and_its_damage(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = put_sparse(file, "matrix", scipy.sparse.csc_array(SPARSE.T))
        group.update({"shape": SPARSE.T.shape, "barcodes": CELLS, "features/name": GENES})
    source, _, _, values = read(tmp_path / "a.h5")
    assert np.array_equal(values, SPARSE) and source.scene.column_names == GENES
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["matrix/indices"][5] = BANDS
    with pytest.raises(InputError, match="indices do not fit"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize(("prefix", "genes", "ending"), [("", "features", ".gz"), ("GSM1_", "genes", "")])
def test_a_10x_folder_has_a_row_for_each_cell(tmp_path, prefix, genes, ending):
    write = gzip.open if ending else open
    with write(tmp_path / f"{prefix}matrix.mtx{ending}", "wb") as stream:
        scipy.io.mmwrite(stream, scipy.sparse.coo_array(SPARSE.T))
    assert np.array_equal(read(tmp_path / f"{prefix}matrix.mtx{ending}")[3], SPARSE.T)
    for name, lines in (("barcodes", CELLS), (genes, [f"ENSG\t{gene}" for gene in GENES])):
        with write(tmp_path / f"{prefix}{name}.tsv{ending}", "wb") as stream:
            stream.write("\n".join(lines).encode())
    source, _, _, values = read(tmp_path, band_axis=0)
    assert np.array_equal(values, SPARSE.T) and source.scene.row_names == GENES
    source, _, _, values = read(tmp_path)
    assert np.array_equal(values, SPARSE) and (source.scene.row_names, source.scene.column_names) == (
        CELLS,
        GENES,
    )
