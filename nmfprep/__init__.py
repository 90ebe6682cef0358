"""Sparse, near-unique nonnegative matrix factorisation by Gillis's preprocessing.

The names in ``__all__`` are the whole public interface; submodules are internal. Each is imported on
first use, so that ``import nmfprep`` is quick.
"""

import importlib
import typing

from nmfprep.core.errors import InputError, NmfprepError, NmfprepWarning

if typing.TYPE_CHECKING:
    from nmfprep.api.cubes import open_cube
    from nmfprep.api.estimator import PreNMF as PreNMF
    from nmfprep.api.exporting import export
    from nmfprep.api.functions import nmf, pre_nmf, preprocess, sparse_nmf
    from nmfprep.api.showing import plot, write_report
    from nmfprep.api.theory import max_alpha, separable, uniqueness
    from nmfprep.api.whole_runs import apply, unmix
    from nmfprep.store.result import open_result

__version__ = "0.3.0"
# PreNMF is public too. It is left out so that `import *` and `help` work without scikit-learn.
__all__ = [
    "InputError",
    "NmfprepError",
    "NmfprepWarning",
    "apply",
    "export",
    "max_alpha",
    "nmf",
    "open_cube",
    "open_result",
    "plot",
    "pre_nmf",
    "preprocess",
    "separable",
    "sparse_nmf",
    "uniqueness",
    "unmix",
    "write_report",
]

_HOMES = {
    "PreNMF": "api.estimator",
    "apply": "api.whole_runs",
    "export": "api.exporting",
    "max_alpha": "api.theory",
    "nmf": "api.functions",
    "open_cube": "api.cubes",
    "open_result": "store.result",
    "plot": "api.showing",
    "pre_nmf": "api.functions",
    "preprocess": "api.functions",
    "separable": "api.theory",
    "sparse_nmf": "api.functions",
    "uniqueness": "api.theory",
    "unmix": "api.whole_runs",
    "write_report": "api.showing",
}


def __getattr__(name: str) -> typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nmfprep' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nmfprep.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
