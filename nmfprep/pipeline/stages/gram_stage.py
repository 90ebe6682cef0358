"""The first pass: the columns' norms and peaks, the sample of rows, and the Gram sums."""

import numpy as np

from nmfprep.core.columns import measure_columns
from nmfprep.options.method import Method
from nmfprep.pipeline.run import Run, Stage
from nmfprep.pipeline.stage_arrays import Record, StageGroup, save_gram
from nmfprep.preprocessing.gram import measure_and_sum, sum_gram
from nmfprep.preprocessing.subset import choose_subset, renumbered


def needs_gram(method: Method) -> bool:
    return method.algorithm == "pre-nmf" or method.rank == "auto"


def _gram(run: Run, group: StageGroup) -> Record:
    if run.method.subset is None:
        return save_gram(group, *measure_and_sum(run.input, None))
    columns = measure_columns(run.input)  # The subset is chosen on the sample, so the sums have to wait.
    subset = choose_subset(columns, renumbered(run.method, run.bands))
    return save_gram(group, columns, sum_gram(run.input, columns, subset))


def _norms(run: Run, group: StageGroup) -> Record:
    no_column = np.zeros(0, np.int64)
    return save_gram(group, *measure_and_sum(run.input, no_column, allow_negative=run.allow_negative))


GRAM = Stage(
    "gram",
    "summing the Gram matrix",
    revision=1,
    built_on=("ingest",),
    settings=lambda run: run.options("subset", "subset_method"),
    compute=_gram,
)
NORMS = Stage(
    "gram",
    "measuring the columns",
    revision=1,
    built_on=("ingest",),
    settings=lambda run: None,
    compute=_norms,
)
