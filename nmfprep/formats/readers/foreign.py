"""Formats that nmfprep knows and does not read, and how to convert each."""

import re
from typing import NamedTuple

from nmfprep.core.errors import InputError
from nmfprep.formats.locations.urls import base_name, suffix

_ROSETTA = "load it with HyperSpy, which uses RosettaSciIO, and save it as .hspy"
_AS_TABLE = "as text or CSV, with one spectrum in each row or column"
_UNPACK = "Unpack it first."


class _Foreign(NamedTuple):
    what: str
    suffixes: str
    signature: bytes | None  # a regular expression for the first bytes
    advice: str


_FORMATS = (
    _Foreign(
        "a Renishaw WiRE file", ".wdf .wxd", rb"WDF1", f"Export it from WiRE as text (.txt), or {_ROSETTA}."
    ),
    _Foreign(
        "a Horiba LabSpec file", ".l6s .l6m .l6v .ngs .ngc", None, f"Export it from LabSpec {_AS_TABLE}."
    ),
    _Foreign(
        "a WITec project", ".wip .wid", rb"WIT_", "Export it from WITec Project as a table or a MATLAB file."
    ),
    _Foreign(
        "a Thermo OMNIC file",
        ".spa .spg .srs",
        rb"Spectral (Data|Exte) File",
        "Export it from OMNIC as CSV or ENVI.",
    ),
    _Foreign(
        "a Bruker OPUS file",
        "",
        rb"\n\n\xfe\xfe",
        "Export it from OPUS as a data point table (.dpt) or ENVI.",
    ),
    _Foreign("a PerkinElmer file", ".fsm .sp", rb"PEPE", f"Export it from Spectrum {_AS_TABLE}."),
    _Foreign("an SPC file of Galactic or EDAX", ".spc .spd", None, f"Export it {_AS_TABLE}."),
    _Foreign(
        "a Princeton Instruments SPE file", ".spe", None, "Export it from LightField as CSV, TIFF or FITS."
    ),
    _Foreign("an ASD spectrum", ".asd", None, "Export it from ViewSpec Pro as text."),
    _Foreign("JCAMP-DX", ".jdx .dx .jcamp", rb"\s*##TITLE\s*=", f"Export it {_AS_TABLE}."),
    _Foreign("a Cubert measurement", ".cu3 .cu3s", None, "Export it from Cuvis as ENVI or TIFF."),
    _Foreign("a Gatan DigitalMicrograph file", ".dm3 .dm4", None, f"To convert it, {_ROSETTA}."),
    _Foreign("a Bruker X-ray map or spectrum", ".bcf .spx", rb"AAMVHFSS", f"To convert it, {_ROSETTA}."),
    _Foreign(
        "an electron microscope's file", ".ser .emi .rpl .msa .pts .mrc", None, f"To convert it, {_ROSETTA}."
    ),
    _Foreign(
        "an imzML mass spectrometry image",
        ".imzml .ibd",
        None,
        "Bin its spectra to one m/z axis, with pyimzML or Cardinal, and save them as a cube in .npy or HDF5.",
    ),
    _Foreign(
        "mzML mass spectrometry data",
        ".mzml .mzxml",
        None,
        "Bin its spectra to one m/z axis, with pyteomics or MZmine, and save the matrix as CSV or .npy.",
    ),
    _Foreign(
        "a Zeiss, Nikon, Leica or Olympus microscope file",
        ".czi .nd2 .lif .oib .oir",
        rb"ZISRAWFILE",
        "Open it in Fiji with Bio-Formats, and save it as a TIFF with one page for each band.",
    ),
    _Foreign(
        "a DICOM or NIfTI image",
        ".dcm .nii",
        rb".{128}DICM",
        "Load it with pydicom or NiBabel, and save it as .npy.",
    ),
    _Foreign("a spreadsheet", ".xlsx .xlsm .xls .xlsb .ods .numbers", None, "Save the sheet as CSV."),
    _Foreign(
        "a Parquet or Arrow table",
        ".parquet .feather .arrow",
        rb"PAR1|ARROW1",
        "Load it with pandas, and save it as CSV or .npy.",
    ),
    _Foreign("an R data file", ".rds .rda .rdata", None, "Write the matrix from R as CSV or Matrix Market."),
    _Foreign(
        "a Python pickle, which could run code",
        ".pkl .pickle .pt .pth .joblib",
        None,
        "Save the array with numpy.save.",
    ),
    _Foreign("NetCDF in the CDF-5 layout", "", rb"CDF\x05", "Convert it to NetCDF-4, with nccopy -k nc4."),
    _Foreign("HDF4", "", rb"\x0e\x03\x13\x01", "Convert it to NetCDF-4 or HDF5, with h4tonccf or h4toh5."),
)
_ARCHIVES = (
    _Foreign("a ZIP archive", ".zip", rb"PK\x03\x04", _UNPACK),
    _Foreign("a tar archive", ".tar .tgz", rb".{257}ustar", _UNPACK),
    _Foreign("a compressed file", ".gz .bz2 .xz .zst .7z .rar", rb"\x1f\x8b\x08", _UNPACK),
)


def refuse_foreign(location: str, head: bytes, archives: bool = True) -> None:
    """Refuse a file whose extension or first bytes are those of such a format."""
    ending = suffix(location)
    for entry in _FORMATS + _ARCHIVES if archives else _FORMATS:
        if ending in entry.suffixes.split() or (
            entry.signature and re.match(entry.signature, head, re.DOTALL)
        ):
            raise InputError(
                f"{base_name(location)} is {entry.what}. That format is not supported. {entry.advice}"
            )
