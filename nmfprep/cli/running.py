"""Carrying out a job from the command line, with Prefect or without."""

from typing import Any

from nmfprep.cli.terminal import showing_progress
from nmfprep.pipeline.completion import complete_job
from nmfprep.pipeline.job import Job, check
from nmfprep.pipeline.warm_up import compiling_in_background


def carry_out(job: Job, *, use_prefect: bool, server: Any = None) -> dict[str, Any]:
    """``server`` is a Prefect server of our own that is already starting."""
    with showing_progress() as on_progress, compiling_in_background():
        checked = check(job)
        if use_prefect:
            from nmfprep.orchestration.launch import run_as_flow

            return run_as_flow(checked, on_progress, server)
        return complete_job(checked, on_progress)
