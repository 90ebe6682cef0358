"""The first stage of a stored run."""

import math

from nmfprep.pipeline.job import check_cleaned
from nmfprep.pipeline.plan import check_block
from nmfprep.pipeline.run import Stage
from nmfprep.pipeline.stage_arrays import Record
from nmfprep.pipeline.stored_run import StoredRun
from nmfprep.store.group import Group


def _ingest(run: StoredRun, group: Group) -> Record:
    return run.checked.request.identity.copy_into(group, run.workers)


def _check_ingested(run: StoredRun) -> None:
    """A stored input may have been cut for larger workers, and a large one was not surveyed beforehand."""
    ingested, memory = run.ingested, run.resources.task_memory
    check_block(math.prod(ingested.block_shape), ingested.shape[2], memory)
    check_cleaned(run.checked, ingested.cleaning, memory)


INGEST = Stage(
    "ingest",
    "copying the input into the store",
    revision=1,
    built_on=(),
    # The content is not known before the copy. It is in the record, where `Identity.copies` looks for it.
    settings=lambda run: run.checked.request.identity.options,
    compute=_ingest,
    then=_check_ingested,
)
