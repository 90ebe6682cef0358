"""The spectra as an ENVI spectral library."""

from pathlib import Path

from nmfprep.formats.export.contents import Contents
from nmfprep.formats.export.to_envi import envi_text

_ENVI_UNITS = {None: "Unknown", "nm": "Nanometers", "cm-1": "Wavenumber"}


def write_sli(contents: Contents, folder: Path) -> None:
    spectra, result = contents.spectra, contents.result
    entries = {
        "description": "{Spectra}",
        "samples": spectra.shape[1],
        "lines": spectra.shape[0],
        "bands": 1,
        "header offset": 0,
        "file type": "ENVI Spectral Library",
        "data type": 5,
        "interleave": "bsq",
        "byte order": 0,
        "wavelength units": _ENVI_UNITS.get(contents.units) or envi_text(str(contents.units)),
    }
    lists = {"spectra names": [envi_text(name) for name in contents.material_names]}
    for key in ("wavelength", "fwhm"):
        if key in result.coords:
            lists[key] = [repr(value) for value in result[key].to_numpy().tolist()]
    # One item a line, because GDAL stops reading a header at a line of over 10,000 characters.
    entries |= {key: "{\n " + ",\n ".join(items) + "}" for key, items in lists.items()}
    text = "ENVI\n" + "".join(f"{key} = {value}\n" for key, value in entries.items())
    (folder / "spectra.hdr").write_text(text, encoding="utf-8")
    spectra.astype("<f8").tofile(folder / "spectra.sli")
