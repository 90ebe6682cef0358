"""The flow behind ``nmfprep run``, ``preprocess`` and ``apply``."""

from typing import Any

import httpx
from prefect import flow
from prefect.exceptions import TerminationSignal

from nmfprep.orchestration import server
from nmfprep.orchestration.runs import CancelledError, named_after, operated
from nmfprep.orchestration.scene_tasks import run_stages
from nmfprep.orchestration.session import Session


def run_command(session: Session, url: str) -> dict[str, Any]:
    """Run the session's job as a flow run of the server at ``url``, and return its summary."""
    job = session.checked.job

    # The parameters are there to be read in the UI: the job is already checked, and its cluster is up.
    @flow(
        name=f"nmfprep-{job.goal}",
        description=f"Started by the command `nmfprep {job.goal}`.",
        flow_run_name=named_after("input"),
        validate_parameters=False,
        persist_result=False,
        retries=0,
    )
    @operated
    def command(input: str, output: str, spectra: str | None, settings: dict[str, Any]) -> dict[str, Any]:
        return run_stages(session).value

    try:
        state = command(job.input, job.output, job.spectra, session.checked.settings, return_state=True)
        if state.is_cancelled():
            raise CancelledError(state.message)
        return state.result()
    except TerminationSignal:
        raise KeyboardInterrupt from None
    except httpx.HTTPError as error:
        raise server.unusable(url, error) from error
    finally:
        server.flush()
