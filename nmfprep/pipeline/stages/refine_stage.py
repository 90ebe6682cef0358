"""From the factor V to the endmembers."""

from nmfprep.pipeline.run import Run, Stage
from nmfprep.pipeline.stage_arrays import Record, StageGroup
from nmfprep.unmixing.refinement import choose_endmembers


def _refine(run: Run, group: StageGroup) -> Record:
    choice = choose_endmembers(run.columns.sample, run.groups["postprocess"].read("V"), run.method.refine)
    group.put("endmembers", choice.endmembers)
    return choice.to_json()


REFINE = Stage(
    "refine",
    "choosing the endmembers",
    revision=1,
    built_on=("postprocess",),
    settings=lambda run: run.options("refine"),
    compute=_refine,
)
