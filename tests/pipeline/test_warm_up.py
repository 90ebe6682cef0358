import logging
import re
import subprocess
import sys
from pathlib import Path

import nmfprep
from nmfprep.pipeline import warm_up

WARM_UP_THEN_RUN = """
import numpy as np
import nmfprep
from nmfprep.core.compiled import KERNELS
from nmfprep.pipeline.warm_up import compile_kernels

compile_kernels()
ready = [(kernel.__name__, kernel.signatures) for kernel in KERNELS]
assert all(signatures for _, signatures in ready), ready
nmfprep.pre_nmf(np.random.default_rng(0).random((1500, 12)), 3, starts=1, max_iter=5)
assert ready == [(kernel.__name__, kernel.signatures) for kernel in KERNELS]
print(len(ready))
"""


def test_every_kernel_is_compiled_with_the_types_that_a_run_uses():
    sources = Path(nmfprep.__file__).parent.rglob("*.py")
    declared = sum(len(re.findall("^@kernel$", file.read_text(), re.MULTILINE)) for file in sources)
    assert int(subprocess.check_output([sys.executable, "-c", WARM_UP_THEN_RUN])) == declared


def test_a_process_is_started_only_for_a_cold_cache_and_is_not_left_behind(monkeypatch, caplog):
    started = []

    class Recorded(subprocess.Popen):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            started.append(self)

    warm_up.compile_kernels()
    monkeypatch.setattr(subprocess, "Popen", Recorded)
    monkeypatch.setattr(warm_up, "KERNELS", [warm_up.hals.sweep, warm_up.block_pivoting.solve])
    with warm_up.compiling_in_background():
        assert not started
    monkeypatch.setattr(warm_up, "is_cached", lambda kernel: False)
    with caplog.at_level(logging.INFO, "nmfprep"), warm_up.compiling_in_background():
        assert started[0].wait() == 0
    assert "Compiling" in caplog.text
    with warm_up.compiling_in_background():
        pass
    assert started[1].returncode is not None
