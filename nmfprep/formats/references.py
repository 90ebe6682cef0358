"""Reference files: known spectra with their names and wavelengths, and known abundances.

Such files seldom say which array is which, or which way round it lies. The scene's own sizes settle that,
and what they leave open is refused.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nmfprep.core.blocks import Floats
from nmfprep.core.errors import InputError
from nmfprep.formats.bands import with_wavelengths
from nmfprep.formats.cleaning.survey import Cleaner
from nmfprep.formats.locations.files import (
    File,
    first_bytes,
    is_folder,
    look_at,
    open_file,
    reading_errors,
    refuse_loading,
)
from nmfprep.formats.locations.urls import base_name, refuse_credentials
from nmfprep.formats.opening import open_source
from nmfprep.formats.readers.recognition import HEAD_BYTES, Format, recognise
from nmfprep.formats.readers.table import Table, parse_table
from nmfprep.formats.readers.text import decode
from nmfprep.formats.source import Scene, Source, shape_text
from nmfprep.options.reading import Reading

DELETED = 1e30  # libraries mark a missing value with a magnitude beyond this, as USGS's −1.23e34 does
AXIS_SAMPLES = 8  # this many values do not rise in even steps by chance

# Where several arrays fit, these names choose, the first before the rest.
_SPECTRA_NAMES = ("endmembers", "spectra", "M", "E")
_ABUNDANCE_NAMES = ("abundances", "A")
_PER_BAND_NAMES = ("fwhm", "band", "bands", "bbl")
_WAVELENGTH = re.compile(
    r"wave ?(length|number)s?(?![a-z]).*|wvl|wl|lambda|λ|(wvl|wl|lambda|λ)?[\W_]*([nuµμ]m|microns?)\W?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"(?<![a-z])([nuµμ]m|(?:nano|micro)met(?:er|re)s?|microns?|cm\^?-1)(?![a-z])", re.IGNORECASE
)
_BAND_FACT = re.compile(
    r"(fwhm|resolution|bbl)\b.*|(.*\b)?(band|channel) (number|index)|band|channel", re.IGNORECASE
)

Arrays = dict[str, NDArray[Any]]
MapReader = Callable[[slice, slice], Floats]  # lines and samples to (h, w, k)


@dataclass(frozen=True)
class Spectra:
    values: Floats  # (k, b), NaN where missing
    names: tuple[str, ...]
    wavelengths: Floats | None = None
    units: str | None = None


def read_spectra(location: str, band_counts: Collection[int], pixels: int) -> Spectra:
    """The spectra in a file. Without wavelengths, they must be as long as one of ``band_counts``."""
    name, content = base_name(location), _open(location)
    if isinstance(content, Table):
        spectra = _table_spectra(content, name, band_counts)
    elif isinstance(content, Source):
        if content.is_cube:
            raise InputError(f"{name} is a cube. --reference takes spectra, and --reference-abundances maps.")
        refuse_loading(location, 8 * content.shape[0] * content.shape[2])
        values, scene = _physical(content, slice(None), slice(None))[:, 0], content.scene
        centres = np.array(scene.wavelengths) if scene.wavelengths else None
        spectra = Spectra(values, scene.row_names or (), centres, scene.wavelength_units)
    else:
        spectra = _array_spectra(content, name, band_counts, pixels)
    names = spectra.names or ("",) * len(spectra.values)
    return replace(
        spectra,
        values=np.where(np.abs(spectra.values) < DELETED, spectra.values, np.nan),
        names=tuple(text or f"spectrum {index}" for index, text in enumerate(names)),
    )


def read_maps(
    location: str, shape: tuple[int, int], names: Sequence[str], *, beside_spectra: bool
) -> dict[str, MapReader]:
    """Abundances of the named spectra in a scene of ``shape``, in each order that their pixels may have.

    The file that holds the spectra need not hold any.
    """
    name, content, count = base_name(location), _open(location), len(names)
    if beside_spectra and not isinstance(content, dict):
        return {}
    readers: dict[str, MapReader] = {}
    labels: Sequence[str] | None = None
    if isinstance(content, Source):
        held, labels = shape_text(content.shape), content.scene.band_names
        readers = {"": partial(_physical, content)} if content.shape == (*shape, count) else {}
    else:
        arrays = {"": content.values} if isinstance(content, Table) else _numeric(content)
        if beside_spectra:
            arrays = {k: v for k, v in arrays.items() if len(arrays) > 1 and _leaf(k) not in _SPECTRA_NAMES}
        fitting = {key: orders for key, array in arrays.items() if (orders := _as_maps(array, shape, count))}
        if fitting:
            orders = fitting[_choose(fitting, _ABUNDANCE_NAMES, name, "abundances")]
            readers = {order: partial(_window, maps) for order, maps in orders.items()}
        elif beside_spectra and not any(_leaf(key) in _ABUNDANCE_NAMES for key in arrays):
            return {}
        held, labels = _listing(arrays), content.column_names if isinstance(content, Table) else None
    if not readers:
        raise InputError(
            f"{name} holds {held}, but the abundances of {count} reference spectra in this scene are "
            f"{shape_text((*shape, count))}, or {count} × {shape[0] * shape[1]}."
        )
    if labels and len(set(names)) == count and sorted(labels) == sorted(names):
        places = [labels.index(text) for text in names]
        return {order: partial(_reordered, read, places) for order, read in readers.items()}
    return readers


def _listing(arrays: Arrays) -> str:
    sizes = (f"{key} ({shape_text(a.shape)})" if key else shape_text(a.shape) for key, a in arrays.items())
    return ", ".join(sizes) or "no numbers"


def _open(location: str) -> Table | Source | Arrays:
    refuse_credentials(location)
    with reading_errors(location, "a file"):
        if is_folder(location) or not (file := look_at(location)).size:
            return open_source(location, Reading())
        kind = recognise(location, first_bytes(file, HEAD_BYTES))
    with reading_errors(location, kind):
        if kind is Format.TABLE:
            return _table(file)
        if kind in (Format.NPY, Format.NPZ, Format.MATLAB, Format.MATLAB_HDF5):
            refuse_loading(location, file.size)
            return dict(_arrays(location, kind))
    return open_source(location, Reading())


def _table(file: File) -> Table:
    name = base_name(file.location)
    refuse_loading(file.location, file.size)
    try:
        return parse_table(decode(first_bytes(file, file.size), name), name, Reading())
    except InputError as error:  # The --csv flags are the input's, and do not reach a reference.
        advice = (
            "Start the table with names, such as wavelength,soil,grass, and use commas and decimal points."
        )
        raise InputError(re.sub(r"(Give|See) --csv-.*", advice, str(error))) from None


def _arrays(location: str, kind: Format) -> Iterator[tuple[str, NDArray[Any]]]:
    if kind is Format.MATLAB_HDF5:
        from nmfprep.formats.readers.hdf5 import hdf5_variables

        for variable in hdf5_variables(location):
            if variable.dtype.kind in "iuf" and not variable.name.startswith("#"):
                refuse_loading(location, 8 * variable.size)
                yield variable.name, variable.values().T.squeeze()
        return
    with open_file(location) as stream:
        if kind is Format.MATLAB:
            from scipy.io import loadmat

            yield from _fields(loadmat(stream, simplify_cells=True))
        elif kind is Format.NPY:
            yield "", np.load(stream, allow_pickle=False).squeeze()
        else:
            with np.load(stream, allow_pickle=False) as archive:
                yield from ((key, archive[key].squeeze()) for key in archive)


def _fields(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    for key, value in struct.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key}/")
        elif hasattr(value, "toarray"):
            yield prefix + key, value.toarray()
        elif isinstance(value, np.ndarray | str) and not key.startswith("__"):
            yield prefix + key, np.asarray(value)


def _leaf(key: str) -> str:
    return key.rpartition("/")[2]


def _texts(key: str, array: NDArray[Any]) -> tuple[str, ...]:
    """The array as a list of names, or nothing if it is not one."""
    if (
        array.ndim == 2 and array.dtype in (np.uint8, np.uint16) and "name" in key.lower()
    ):  # rows of character codes
        return tuple("".join(map(chr, row)).strip("\0").strip() for row in array)
    items = array.ravel().tolist() if array.dtype.kind in "OSU" else []
    items = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    return tuple(item.strip() for item in items) if all(isinstance(item, str) for item in items) else ()


def _numeric(arrays: Arrays) -> Arrays:
    """The arrays that could be spectra or abundances."""
    return {
        key: array
        for key, array in arrays.items()
        if array.dtype.kind in "biuf"
        and array.size > 1
        and _leaf(key).lower() not in _PER_BAND_NAMES
        and not _texts(key, array)
        and not _holds_wavelengths(key, array)
    }


def _choose(keys: Collection[str], preferred: Sequence[str], name: str, what: str) -> str:
    for candidates in (list(keys), *([key for key in keys if _leaf(key) == word] for word in preferred)):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(f"In {name}, any of {', '.join(keys)} could be the {what}. Name one `{preferred[0]}`.")


def _array_spectra(arrays: Arrays, name: str, band_counts: Collection[int], pixels: int) -> Spectra:
    texts = {key: listed for key, array in arrays.items() if (listed := _texts(key, array))}
    labels = [found for key, found in texts.items() if re.search("name|label", key, re.IGNORECASE)]
    labels += [found for found in texts.values() if len(found) > 1]
    axis = next((key for key, array in arrays.items() if _holds_wavelengths(key, array)), None)
    lengths = {arrays[axis].size} if axis else band_counts

    def ways(array: NDArray[Any]) -> list[Spectra]:
        """The array as rows of spectra, each way round that fits."""
        found = []
        for rows in [array[None]] if array.ndim == 1 else [array, array.T] if array.ndim == 2 else []:
            names = next((listed for listed in labels if len(listed) == len(rows)), ())
            if rows.shape[1] in lengths or any(map(_WAVELENGTH.fullmatch, names)):
                found.append(Spectra(rows, names))
        return [way for way in found if way.names] or found

    numeric = _numeric(arrays)
    fitting = {key: found for key, array in numeric.items() if (found := ways(array))}
    if not fitting:
        wanted = (
            f"one value for each of its {arrays[axis].size} wavelengths" if axis else _wanted(band_counts)
        )
        raise InputError(f"{name} holds {_listing(numeric)}, but reference spectra need {wanted}.")
    fitting = {
        key: found
        for key, found in fitting.items()
        if found[0].names or _leaf(key) in _SPECTRA_NAMES or len(found[0].values) != pixels
    }
    if not fitting:
        raise InputError(f"{name} looks like the scene itself: it has {pixels:,} spectra, one per pixel.")
    spectra = _one_way(fitting[_choose(fitting, _SPECTRA_NAMES, name, "spectra")], name)
    if axis:
        stated = next((found[0] for key, found in texts.items() if _leaf(key) == "wavelength_units"), None)
        spectra = _with_axis(spectra, arrays[axis], stated or _unit(_leaf(axis)), name)
    return _without_band_facts(spectra, name)


def _holds_wavelengths(key: str, array: NDArray[Any]) -> bool:
    return array.ndim == 1 and array.dtype.kind in "iuf" and bool(_WAVELENGTH.fullmatch(_leaf(key)))


def _table_spectra(table: Table, name: str, band_counts: Collection[int]) -> Spectra:
    by_columns = Spectra(table.values.T, table.column_names or ())
    by_rows = Spectra(table.values, table.row_names or ())
    down, across = _numbers(table.row_names), _numbers(table.column_names)
    # Numbers down the side are wavelengths if they say so, or are an unnamed index that does more than count.
    if down is not None and (
        _WAVELENGTH.fullmatch(table.corner)
        or _unit(by_rows.names[0])
        or (not table.corner and not _counts(down) and (across is None or _counts(across)))
    ):
        spectra = _with_axis(by_columns, down, _unit(f"{table.corner} {by_rows.names[0]}"), name)
    elif across is not None and not _counts(across):
        spectra = _with_axis(by_rows, across, _unit(f"{table.corner} {by_columns.names[0]}"), name)
    else:
        ways = [s for s in (by_columns, by_rows) if any(map(_WAVELENGTH.fullmatch, s.names))]
        ways = ways or [s for s in (by_columns, by_rows) if s.values.shape[1] in band_counts]
        if not ways:
            size = shape_text(table.values.shape)
            raise InputError(
                f"{name} holds {size} numbers, but reference spectra need {_wanted(band_counts)}."
            )
        spectra = _one_way(ways, name)
    return _without_band_facts(spectra, name)


def _wanted(band_counts: Collection[int]) -> str:
    counts = " or ".join(map(str, sorted(band_counts, reverse=True)))
    return f"a column or array named `wavelength`, or one value per band: {counts}"


def _one_way(ways: list[Spectra], name: str) -> Spectra:
    if len(ways) > 1:
        size = shape_text(ways[0].values.shape)
        raise InputError(
            f"{name} is {size}, so its rows or its columns could be the spectra. Give it wavelengths."
        )
    return ways[0]


def _numbers(labels: Sequence[str] | None) -> Floats | None:
    try:
        return np.array([float(_UNIT.sub("", text).replace(",", ".")) for text in labels]) if labels else None
    except ValueError:
        return None


def _counts(numbers: Floats) -> bool:
    return numbers[0] in (0, 1) and not (numbers % 1).any()


def _unit(text: str) -> str | None:
    stated = _UNIT.search(text)
    return stated[1] if stated else "wavenumber" if "number" in text.lower() else None


def _with_axis(spectra: Spectra, centres: NDArray[Any], units: str | None, name: str) -> Spectra:
    scene = with_wavelengths(Scene(), spectra.values.shape[1], centres, units)
    if scene.wavelengths is None:
        raise InputError(f"The wavelengths in {name} are not {spectra.values.shape[1]} finite numbers.")
    return replace(spectra, wavelengths=np.array(scene.wavelengths), units=scene.wavelength_units)


def _without_band_facts(spectra: Spectra, name: str) -> Spectra:
    """Take out the rows that are named as wavelengths, widths or band numbers."""
    values, names = spectra.values.astype(float), spectra.names
    axes = [k for k, text in enumerate(names) if _WAVELENGTH.fullmatch(text)]
    if axes and spectra.wavelengths is None:
        spectra = _with_axis(spectra, spectra.values[axes[0]], _unit(names[axes[0]]), name)
    facts = {*axes, *(k for k, text in enumerate(names) if _BAND_FACT.fullmatch(text))}
    values = np.delete(values, list(facts), axis=0)
    if not len(values):
        raise InputError(f"{name} describes bands, but holds no spectrum.")
    if spectra.wavelengths is None and _is_axis(values[0]):
        raise InputError(
            f"The first spectrum in {name} rises in even steps, as wavelengths or band numbers do. "
            "If that is what it holds, name it `wavelength` or `band`. If not, put it last."
        )
    return replace(spectra, values=values, names=tuple(t for k, t in enumerate(names) if k not in facts))


def _is_axis(values: Floats) -> bool:
    if len(values) < AXIS_SAMPLES or not np.isfinite(values).all() or values.max() <= 1:
        return False
    steps = np.diff(values)
    return bool(np.mean(np.abs(steps - np.median(steps)) < 0.2 * np.median(steps)) >= 0.9)


def _as_maps(array: NDArray[Any], shape: tuple[int, int], count: int) -> Arrays:
    def fits(*sizes: int) -> bool:
        return array.squeeze().shape == tuple(size for size in sizes if size > 1)

    if fits(*shape, count):
        return {"": array.reshape(*shape, count)}
    if fits(count, *shape):
        return {"": np.moveaxis(array.reshape(count, *shape), 0, 2)}
    if fits(shape[0] * shape[1], count) or fits(count, shape[0] * shape[1]):
        rows = array if array.shape[0] == shape[0] * shape[1] else array.T
        return {
            "row by row": rows.reshape(*shape, count),
            "column by column": rows.reshape(*shape, count, order="F"),
        }
    return {}


def _window(maps: NDArray[Any], ys: slice, xs: slice) -> Floats:
    return maps[ys, xs].astype(float)


def _reordered(read: MapReader, places: list[int], ys: slice, xs: slice) -> Floats:
    return read(ys, xs)[..., places]


def _physical(source: Source, ys: slice, xs: slice) -> Floats:
    """A window's scaled values, with NaN in its gaps and bad bands."""
    raw = source.window(ys, xs, slice(None))()
    cleaner = Cleaner.for_bands(source.scene, np.arange(source.shape[2]))
    stored = cleaner.spectra(raw)
    values = cleaner.scaled(stored)
    if (gaps := cleaner.gaps(stored)) is not None:
        values[gaps] = np.nan
    if raw.keep is not None:
        values[~raw.keep.ravel()] = np.nan
    values[:, list(source.scene.bad_bands)] = np.nan
    return values.reshape(raw.values.shape)
