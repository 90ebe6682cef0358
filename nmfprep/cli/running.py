"""Carrying out a job from the command line, with Prefect or without."""

from dataclasses import replace
from typing import Any

from nmfprep.cli.terminal import showing_progress
from nmfprep.execution.resources import in_process_if_small
from nmfprep.pipeline.job import Job, check
from nmfprep.pipeline.run import open_run
from nmfprep.pipeline.summary import complete


def carry_out(job: Job, *, use_prefect: bool) -> dict[str, Any]:
    with showing_progress() as on_progress:
        checked = check(job)
        if use_prefect:
            from nmfprep.orchestration.launch import run_as_flow

            return run_as_flow(checked, on_progress)
        compute = in_process_if_small(job.compute, checked.data_bytes)
        with open_run(replace(checked, job=replace(checked.job, compute=compute))) as run:
            run.watchers.append(on_progress)
            return complete(run)
