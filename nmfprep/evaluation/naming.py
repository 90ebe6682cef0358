"""Naming materials after a library. A wrong name is worse than none."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.evaluation.reference import pair

CLOSE = 0.1  # radians: about as close as a spectrum seen from the air comes to one from the laboratory
CLEARLY = 2.0  # the next name must be this many times as far
NEAREST = 3  # names listed for each material


def name_materials(found: Floats, library: Floats, names: Sequence[str]) -> list[dict[str, Any]]:
    """For each material, its ``name`` or None, and the ``nearest`` names with their angles."""
    materials: list[dict[str, Any]] = []
    for k, angles in enumerate(pair(found, library, one_to_one=False).angles):
        by_name: dict[str, float] = {}
        for j in np.argsort(angles, kind="stable"):
            by_name.setdefault(names[j], float(angles[j]))
        (best, angle), *others = nearest = list(by_name.items())[:NEAREST]
        is_clear = angle <= CLOSE and all(other > CLEARLY * angle for _, other in others)
        listed = [{"name": name, "angle": value} for name, value in nearest]
        materials.append({"material": k, "name": best if is_clear else None, "nearest": listed})
    return materials
