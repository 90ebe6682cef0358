"""What a run of many scenes found: the keys of one scene's summary for the whole, and each scene's own."""

import csv
import io
import math
import sys
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from nmfprep.core.classes import material_labels
from nmfprep.core.errors import InputError
from nmfprep.core.notes import Note
from nmfprep.formats.export.to_csv import escape_formula
from nmfprep.pipeline.engine.stage_arrays import Record
from nmfprep.pipeline.scenes.inputs import SceneInput
from nmfprep.pipeline.scenes.job import MOST_NAMED

_COUNTS = ("masked_pixels", "negatives", "outlier_pixels")
_ERRORS = ("error", "unmixing_error")
_TEXTS = ("doubts", "doubt_codes", "notes", "warnings")
_OWN = (
    "shape",
    "bands_dropped",
    *_COUNTS,
    *_ERRORS,
    "mean_abundances",
    "areas_m2",
    "area_errors_m2",
    "reference",
    "stages",
)


class Tally:
    """Takes the scenes' summaries as they arrive, and keeps what differs between them."""

    def __init__(self, shared_doubts: Sequence[Note] = ()) -> None:
        self.shared_doubts = {str(doubt): doubt.code for doubt in shared_doubts}
        self.first: Record = {}
        self.scenes: list[Record] = []
        self._energies: list[float] = []

    def add(self, scene: SceneInput, store: str, outcome: Record | InputError) -> None:
        own: Record = {"scene": scene.name, "input": scene.location, "output": store, "date": scene.date}
        if isinstance(outcome, InputError):
            own |= {"output": None, "failure": str(outcome), **dict.fromkeys(_OWN)}
            self.scenes.append(own | {name: [] for name in _TEXTS})
            return
        self._energies.append(outcome.pop("energy"))
        self.first = self.first or outcome
        texts = {name: [sys.intern(text) for text in outcome[name] or ()] for name in _TEXTS}
        for name in ("doubts", "doubt_codes"):  # The doubts about the materials come first.
            del texts[name][: len(self.shared_doubts)]
        self.scenes.append(own | {"failure": None, **{name: outcome[name] for name in _OWN}, **texts})

    @property
    def all_reused(self) -> bool:
        return all(stage["reused"] for scene in self.scenes for stage in scene["stages"] or ())

    def whole(self) -> Record:
        """The summary of all scenes, as if they were one."""
        first, scenes = self.first, [scene for scene in self.scenes if not scene["failure"]]

        def each(name: str) -> list[Any]:
            return [scene[name] for scene in scenes]

        pixels = [scene["shape"][0] for scene in scenes]
        # A result that is kept from an earlier release has no record of its energy.
        energies = self._energies if all(self._energies) else pixels
        areas, area_errors = each("areas_m2"), each("area_errors_m2")
        doubts = [*self.shared_doubts.items(), *_own_doubts(scenes)]
        lost = [f"{s['scene']} is not mapped. {s['failure']}" for s in self.scenes if s["failure"]]
        return {
            **first,
            "shape": [sum(pixels), first["shape"][1]],
            **{name: None if first[name] is None else sum(each(name)) for name in _COUNTS},
            **{name: math.sqrt(np.average(np.square(each(name)), weights=energies)) for name in _ERRORS},
            "mean_abundances": np.average(each("mean_abundances"), axis=0, weights=pixels).tolist(),
            "areas_m2": np.sum(areas, axis=0).tolist() if all(areas) else None,
            "area_errors_m2": np.linalg.norm(area_errors, axis=0).tolist() if all(area_errors) else None,
            "doubts": [text for text, _ in doubts],
            "doubt_codes": [code for _, code in doubts],
            "notes": _gathered(scenes, "notes"),
            "warnings": _capped(lost) + _gathered(scenes, "warnings"),
            "scenes": self.scenes,
        }


def _gathered(scenes: Sequence[Record], key: str) -> list[str]:
    """What all scenes say, once; and then what only some say, under their names."""
    names = defaultdict(list)
    for scene in scenes:
        for text in dict.fromkeys(scene[key]):
            names[text].append(scene["scene"])
    of_some = [
        f"{found[0]}{f' and {len(found) - 1:,} more' if found[1:] else ''}: {text}"
        for text, found in names.items()
        if len(found) < len(scenes)
    ]
    return [text for text, found in names.items() if len(found) == len(scenes)] + _capped(of_some)


def _own_doubts(scenes: Sequence[Record]) -> list[tuple[str, str]]:
    """The first few, each with its code. A last line stands for the others."""
    found = [
        (f"{scene['scene']}: {text}", code)
        for scene in scenes
        for text, code in zip(scene["doubts"], scene["doubt_codes"], strict=True)
    ]
    return list(zip(_capped([text for text, _ in found]), (code for _, code in found), strict=False))


def _capped(texts: list[str]) -> list[str]:
    more = f"There are {len(texts) - MOST_NAMED:,} more like these, under `scenes` in --json."
    return texts[:MOST_NAMED] + ([more] if len(texts) > MOST_NAMED else [])


def failures(summary: Record) -> list[tuple[str, str]]:
    """The scenes that `apply` could not map, and why."""
    return [(scene["scene"], scene["failure"]) for scene in summary.get("scenes", ()) if scene["failure"]]


def materials_table(summary: Record) -> bytes:
    """One row for each scene, with each material's share and, where they are known, its area."""
    labels, scenes = material_labels(summary["material_names"] or [None] * summary["rank"]), summary["scenes"]
    # A column's heading must tell it from the others, and a library may use a name twice.
    labels = [f"{label} ({k})" if labels.count(label) > 1 else label for k, label in enumerate(labels)]
    areas = [f"{label} (m²)" for label in labels] if any(scene["areas_m2"] for scene in scenes) else []
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(escape_formula, ["scene", "date", "pixels", "error", *labels, *areas, "remarks"]))
    for scene in scenes:
        numbers = [scene["shape"] and scene["shape"][0], scene["unmixing_error"]]
        numbers += scene["mean_abundances"] or [None] * len(labels)
        numbers += scene["areas_m2"] or [None] * len(areas)
        remarks = scene["failure"] or " ".join(scene["doubts"])
        writer.writerow([escape_formula(scene["scene"]), scene["date"], *numbers, escape_formula(remarks)])
    # Without the mark, a spreadsheet reads other letters than ASCII wrongly.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", errors="replace")
