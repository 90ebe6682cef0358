"""The result's U and V. A model that was fitted to the sample is finished here, from the sums of the maps' pass.

Each column of U peaks at 1, and the peaks are known only after that pass. So U waits in a scratch group, and is scaled
on its way into the result. That reads r values of each pixel, and not its bands.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmfprep.core.blocks import Floats
from nmfprep.factorization.postprocess import Model, Tallies, errors_from_sums, refitted
from nmfprep.pipeline.engine.run import Run
from nmfprep.pipeline.ingest.stored_input import Window
from nmfprep.store.group import Group


def on_all_rows(run: Run, draft: Model, tallies: Tallies) -> tuple[Model, Floats | None]:
    """The finished model, and the divisors of the columns of U. Those are None if the polish was rejected."""
    matrix, columns, left_factor, tally = run.matrix, run.columns, draft.left_factor, tallies[0]
    if draft.error_plain is None:  # It was not polished, and keeps its V.
        model = replace(draft, error=errors_from_sums(matrix, columns, left_factor, tally, draft.V)[0])
    else:
        restore = None if draft.error_inverse is None else run.solution.restore
        model, tally = refitted(matrix, columns, left_factor, tallies, restore)
    peaks = tally.peaks if model.left_factor is left_factor else None
    return model.rescaled(np.arange(len(model.V)), tally.peaks), peaks


def scale_blocks(shards: Sequence[Sequence[Window]], scratch: Group, result: Group, peaks: Floats) -> None:
    axes = len(result.layout("U").shape) - 1
    with result.writing() as writer:
        for windows in shards:
            for window in windows:
                writer.write("U", window[:axes], scratch.read("U", window[:axes]) / peaks)
