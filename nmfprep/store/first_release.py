"""What the first release wrote without recording it."""

from typing import Any

VERSION = "0.1.0"

# Its manifest does not say which options the user gave.
DEFAULTS = {
    **{"rank": "auto", "epsilon": "auto", "refine": "auto", "alpha": 1.0, "subset_method": "spa"},
    **{"solver": "auto", "starts": 10, "max_iter": 1000, "tol": 1e-6, "seed": 0, "extrapolate": True},
    **{"negatives": "clip", "csv_header": "auto", "csv_decimal": "auto"},
}  # All others were None.

# Its manifest lists the arrays that were there at the latest run, so a rerun struck a lost one off the list.
_ARRAYS = {
    "ingest": "data",
    "gram": "norms peaks sample sample_rows subset cosines blocked",
    "preprocess": "B_data B_indices B_indptr multipliers_data multipliers_indices multipliers_indptr "
    "violation optimality rescued remaining",
    "nmf": "V projection stability",
    "postprocess": "V projection stability support_V support_projection",
    "refine": "endmembers",
    "result": "material",
}


def arrays_of(stage: str, record: dict[str, Any], ingest: dict[str, Any]) -> list[str]:
    """The arrays that a stage was written with, from its record and that of the ingest."""
    names = _ARRAYS.get(stage, "").split()
    if stage == "ingest" and record["has_mask"]:
        names.append("keep")
    if stage != "result":
        return names
    scene, transform = ingest["scene"], ingest["scene"]["transform"]
    conditions = {
        "U V stability": "error" in record,
        "band abundances endmembers brightness residual": ingest["is_cube"],
        "column": not ingest["is_cube"],
        "wavelength": scene["wavelengths"],
        "fwhm": scene["fwhm"],
        "spatial_ref": ingest["is_cube"] and (scene["crs"] or transform),
        "x y": ingest["is_cube"] and transform and transform[1] == transform[3] == 0,
    }
    return names + [name for text, holds in conditions.items() if holds for name in text.split()]
