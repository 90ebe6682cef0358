"""The first stage of a stored run."""

import math

from nmfprep.pipeline.ingest import ingest
from nmfprep.pipeline.job import check_cleaned
from nmfprep.pipeline.plan import check_block, plan_blocks
from nmfprep.pipeline.run import Stage
from nmfprep.pipeline.stage_arrays import Record
from nmfprep.pipeline.stored_run import StoredRun
from nmfprep.store.group import Group


def _ingest(run: StoredRun, group: Group) -> Record:
    source = run.checked.source
    plan = plan_blocks(source, run.resources.task_memory, run.executor.slots)
    run.count_pass()  # the survey
    return ingest(source, run.checked.job.reading, plan, group, run.executor)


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
    settings=lambda run: run.checked.input_key,
    compute=_ingest,
    then=_check_ingested,
)
