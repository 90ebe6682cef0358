"""What programs may rely on. Add to these lists; taking away or reordering breaks a released program."""

import argparse
import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nmfprep
from nmfprep.cli.parser import build_parser

SEARCH = "starts=10 max_iter=1000 tol=1e-06 seed=0 extrapolate=True"
SUBTRACTION = "epsilon=0.0 alpha=1.0 subset=None solver=auto * subset_method=spa"
FUNCTIONS = {
    "preprocess": f"M {SUBTRACTION}",
    "nmf": f"M rank * {SEARCH}",
    "sparse_nmf": f"M rank sparsity=0.9 * {SEARCH}",
    "pre_nmf": f"M rank {SUBTRACTION} {SEARCH}",
    "max_alpha": "M",
    "separable": "M",
    "uniqueness": "M",
    "open_result": "path",
    "unmix": "cube rank=auto epsilon=auto output=None cluster=None * overwrite=False progress=True flags",
    "apply": "spectra cube output=None * cluster=None overwrite=False progress=True flags",
    "open_cube": "path flags",
    "plot": "result",
    "export": "result folder formats= * overwrite=False",
    "write_report": "store output=None * static=False flags",
    "PreNMF": "n_components=None * epsilon=0.0 alpha=1.0 subset=None subset_method=spa solver=auto "
    "starts=10 max_iter=1000 tol=1e-06 extrapolate=True random_state=0",
}

GROUPS = {
    "subtraction": "alpha subset subset_method solver",
    "search": "starts max_iter tol seed extrapolate",
    "reading": "variable band_axis nodata mask drop_bands drop_wavelengths window negatives csv_header csv_decimal"
    " dark white pixel_order other_quantities band_columns gaps baseline",
    "compute": "cluster workers memory_limit",
    "scoring": "reference reference_abundances",
    "mapping": "abundances noise max_per_pixel uncertainty library",
    "gates": "max_error max_spectral_radius max_doubts",
}
GROUPS["method"] = (
    "rank epsilon refine algorithm sparsity sparse outliers known {mapping} {subtraction} {search}".format(
        **GROUPS
    )
)
RUNNING = "json o output overwrite no_prefect quiet {compute}"
COMMANDS = {
    "run": RUNNING + " {method} no_extrapolate no_uncertainty {reading} {scoring}",
    "preprocess": RUNNING + " {method} no_extrapolate no_uncertainty {reading} {scoring}",
    "apply": RUNNING + " {mapping} no_uncertainty {reading}",
    "demo": RUNNING,
    "inspect": "json {reading}",
    "verify": "json {compute}",
    "report": "o output static {scoring}",
    "export": "o output format overwrite",
    "compare": "json rank epsilon csv picture image_shape {subtraction} {search} no_extrapolate {reading}",
}
FLOWS = {
    "unmix-scene": "input output spectra overwrite method reading compute scoring gates",
    "unmix-inbox": "inbox outbox spectra settle_seconds method reading compute gates at_once",
    "sweep-scene": "input output ranks epsilons subtraction search reading compute",
}


def signature(function):
    words = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words.append(name if parameter.default is parameter.empty else f"{name}={parameter.default}")
    return " ".join(words)


def test_functions():
    assert {*nmfprep.__all__, "PreNMF"} == {*FUNCTIONS, "NmfprepError", "InputError", "NmfprepWarning"}
    assert {name: signature(getattr(nmfprep, name)) for name in FUNCTIONS} == FUNCTIONS


def test_results():
    def public(result):
        return " ".join(name for name in dir(result) if not name.startswith("_"))

    fit = nmfprep.pre_nmf(np.random.default_rng(0).random((9, 4)), 2, starts=1)
    assert public(fit) == "U V error error_inverse error_plain preprocessed"
    assert public(fit.preprocessed) == "B P certificate sparsity spectral_radius subset"
    assert public(fit.preprocessed.certificate) == "holds optimality rescued violation"


def test_flags():
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)).choices
    found = {
        name: {flag.lstrip("-").replace("-", "_") for flag in parser._option_string_actions} - {"h", "help"}
        for name, parser in commands.items()
    }
    assert found == {name: set(flags.format(**GROUPS).split()) for name, flags in COMMANDS.items()}


def test_flow_parameters():
    from flows.inbox import unmix_inbox
    from flows.scene import unmix_scene
    from flows.sweep import sweep_scene

    for flow in (unmix_scene, unmix_inbox, sweep_scene):
        parameters = inspect.signature(flow.fn).parameters
        assert list(parameters) == FLOWS[flow.name].split()
        for group in set(parameters) & set(GROUPS):
            assert set(type(parameters[group].default).model_fields) == set(GROUPS[group].split())


@pytest.mark.parametrize(
    ("code", "unloaded"),
    [
        ("import nmfprep.cli.main, nmfprep.cli.parser as cli; cli.build_parser()", "numpy prefect dask"),
        ("import nmfprep; nmfprep.pre_nmf([[1, 2], [2, 1], [1, 1]], 1)", "prefect dask distributed zarr"),
    ],
)
def test_nothing_heavy_is_loaded_before_it_is_needed(code, unloaded):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
    assert not set(loaded.split()) & set(unloaded.split())


@pytest.mark.parametrize("program", ["first_release_script.py", "program_953900c.py", "program_0017e53.py"])
def test_a_program_for_a_release_prints_what_it_did(program):
    script = Path(__file__).parent / "fixtures" / program
    then = json.loads(script.with_suffix(".json").read_text())
    # The program imports the flows, which lie beside the package.
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
    now = json.loads(subprocess.check_output([sys.executable, script], env=environment))
    for name, numbers in then["numbers"].items():
        np.testing.assert_allclose(now["numbers"][name], numbers, rtol=1e-6, atol=1e-9, err_msg=name)
    for kind, names in then["names"].items():
        assert set(names) - set(now["names"][kind]) == set(), kind
