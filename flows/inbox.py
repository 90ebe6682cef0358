"""The flow for a schedule: it unmixes what has arrived in a folder."""

# ruff: noqa: B008  (the option groups are frozen, and Prefect reads the defaults of its form from here)

from typing import Annotated

from prefect import State, flow
from pydantic import Field

from flows.scene import unmix_scene
from nmfprep.options.compute import Compute
from nmfprep.options.gates import Gates
from nmfprep.options.method import Method
from nmfprep.options.reading import Reading
from nmfprep.orchestration.runs import named_after, operated
from nmfprep.orchestration.tick import run_tick
from nmfprep.pipeline.job import Job


@flow(name="unmix-inbox", flow_run_name=named_after("inbox"), persist_result=False)
@operated
def unmix_inbox(
    inbox: str,
    outbox: str,
    spectra: str | None = None,
    settle_seconds: Annotated[float, Field(ge=0)] = 30,
    method: Method = Method(),
    reading: Reading = Reading(),
    compute: Compute = Compute(),
    gates: Gates = Gates(),
) -> dict[str, str]:
    """Unmix each new or changed cube in a folder, as a subflow run. A bad cube does not stop the others.

    Args:
        inbox: The folder or URL that cubes arrive in. Its subfolders count too.
        outbox: The folder or URL for the results: NAME.zarr and NAME.html for each cube.
        spectra: A finished run's store. Its materials are mapped in each cube, and `method` is not used.
        settle_seconds: A cube that was written to within this time waits for a later run.
        method: What is computed.
        reading: How each cube is read and cleaned.
        compute: Where the work runs.
        gates: What each result must reach for its run to count as completed.
    """

    def unmix(job: Job) -> State:
        return unmix_scene(
            job.input,
            job.output,
            spectra,
            job.overwrite,
            method,
            reading,
            compute,
            gates=gates,
            return_state=True,
        )

    folders = Job(
        inbox, outbox, "apply" if spectra else "run", method, reading, compute, spectra=spectra or None
    )
    return run_tick(folders, gates, settle_seconds, unmix)
