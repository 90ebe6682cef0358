"""One row of plain text for each material, for the report and for Prefect's table."""

import os

import numpy as np

from nmfprep.report.facts import percent
from nmfprep.report.finished import Finished

BLANK = "–"


def material_rows(store: str | os.PathLike[str]) -> list[dict[str, str]]:
    """Every row has the same keys. A column that the run does not have is left out."""
    return rows_of(Finished.open(store))


def rows_of(run: Finished) -> list[dict[str, str]]:
    columns = {run.noun: [str(k) for k in range(len(run.spectra))]}
    if mean := run.summary["mean_abundances"]:
        columns["Share"] = [percent(share) for share in mean]
    columns["Peak"] = [run.axis.name(row.argmax()) if row.any() else BLANK for row in run.spectra]
    if "nmf" in run.groups:
        columns["Stability"] = [BLANK if np.isnan(s) else f"{s:.2f}" for s in run.result.read("stability")]
    if run.reference:
        matches = run.reference["materials"]
        columns["Nearest" if run.reference["library"] else "Reference"] = [
            m["name"] or BLANK for m in matches
        ]
        for title, key in (("Angle (rad)", "angle"), ("Abundance RMSE", "abundance_rmse")):
            columns[title] = [BLANK if m[key] is None else f"{m[key]:.3f}" for m in matches]
    columns = {title: cells for title, cells in columns.items() if set(cells) != {BLANK}}
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
