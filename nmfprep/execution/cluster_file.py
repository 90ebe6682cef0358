"""A small YAML or JSON file that names a Dask cluster class, with the keys that prefect-dask uses."""

import importlib
from pathlib import Path
from typing import Any

import yaml

from nmfprep.core.errors import InputError
from nmfprep.options.base import Options, option


class ClusterFile(Options):
    cluster_class: str = option(..., "The class, as package.Class.")
    cluster_kwargs: dict[str, Any] = option({}, "Its arguments.")
    adapt_kwargs: dict[str, Any] | None = option(
        None, "The arguments of its adapt(), to scale with the work."
    )
    wait_seconds: float = option(600.0, "How long to wait for the first worker.", gt=0)

    def load_class(self) -> type:
        from distributed.deploy.cluster import Cluster

        module, _, name = self.cluster_class.rpartition(".")
        try:
            found = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"The cluster class {self.cluster_class} cannot be imported: {error}.") from None
        if not (isinstance(found, type) and issubclass(found, Cluster)):
            raise InputError(f"{self.cluster_class} is not a Dask cluster class.")
        return found


def is_address(cluster: str) -> bool:
    """Whether ``--cluster`` is an address such as tcp://host:8786 or host:8786, and not a file."""
    return "://" in cluster or (cluster.rpartition(":")[2].isdigit() and not Path(cluster).exists())


def read_cluster_file(path: str) -> ClusterFile:
    """The file's values may be secrets, so no message repeats them."""
    try:
        document = yaml.safe_load(Path(path).read_bytes())
    except OSError as error:
        raise InputError(
            f"--cluster {path} is neither an address nor a readable file: {error.strerror}."
        ) from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(f"{path} is not valid YAML{f', at line {mark.line + 1}' if mark else ''}.") from None
    try:
        return ClusterFile.model_validate(document)
    except ValueError as error:
        first = error.errors()[0]  # type: ignore[attr-defined]
        raise InputError(
            f"{path}: {'.'.join(map(str, first['loc'])) or 'the file'}: {first['msg']}. "
            f"The keys are {', '.join(ClusterFile.model_fields)}."
        ) from None
