"""Imported by the process that local workers are forked from, so that the imports are paid for once.

Nothing here may start a thread or open a connection: neither survives a fork.
"""

import gc
import importlib
from contextlib import suppress

_MODULES = (
    "distributed",
    "threadpoolctl",
    "nmfprep.execution.task",
    "nmfprep.pipeline.goals",
)

gc.disable()
for module in _MODULES:
    with suppress(Exception):  # A worker that needs the module will report what is wrong with it.
        importlib.import_module(module)
with suppress(Exception):  # Numba loads its own library of functions at the first call of any kernel.
    importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
gc.freeze()  # A collection would write to every object, and so copy the pages that the workers share.
gc.enable()
