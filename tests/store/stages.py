"""Which stages a quick run has, said without counting them."""

from tests.pipeline.harness import STAGES


def before(stage):
    """The stages before this one; all of them before None."""
    return STAGES[: STAGES.index(stage)] if stage else STAGES
