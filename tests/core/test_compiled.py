import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nmfprep.core import simd
from nmfprep.core.compiled import kernel

KERNEL = """
from nmfprep.core.compiled import kernel

@kernel
def double(x):
    return 2 * x

assert double(4) == 8
print(sum(double.stats.cache_hits.values()))
"""


@pytest.mark.parametrize(("home_is_writable", "hits"), [(True, "1"), (False, "0")])
def test_a_read_only_install_caches_in_the_users_folder_or_does_without(tmp_path, home_is_writable, hits):
    # A file in a folder's place stops even root from writing there.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").mkdir() if home_is_writable else (tmp_path / "home").touch()
    (tmp_path / "script.py").write_text(KERNEL)
    env = {
        name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    env["HOME"] = str(tmp_path / "home")
    runs = [
        subprocess.check_output([sys.executable, tmp_path / "script.py"], env=env, text=True)
        for _ in range(2)
    ]
    assert [run.strip() for run in runs] == ["0", hits]


def test_the_cache_does_not_hide_a_change_to_an_inlined_helper(tmp_path):
    core = tmp_path / "nmfprep" / "core"
    core.mkdir(parents=True)
    (core.parent / "__init__.py").touch()
    shutil.copy(Path(simd.__file__).with_name("compiled.py"), core)
    header = "from nmfprep.core.compiled import inner_kernel, kernel\n"
    (core / "outer.py").write_text(
        f"{header}from nmfprep.core import helper\n@kernel\ndef run(x): return helper.scaled(x)\nprint(run(1))"
    )

    def run_with(factor):
        (core / "helper.py").write_text(f"{header}@inner_kernel\ndef scaled(x): return {factor} * x")
        line = [sys.executable, "-m", "nmfprep.core.outer"]
        return int(subprocess.check_output(line, cwd=tmp_path, text=True))

    assert [run_with(2), run_with(30)] == [2, 30]


def test_lanes_agree_with_numpy():
    @kernel
    def run(A, out):
        rows = simd.transpose(
            simd.load(A, (0, 1), 4),
            simd.load(A, (1, 1), 4),
            simd.load(A, (2, 1), 4),
            simd.load(A, (3, 1), 4),
        )
        for i in range(4):
            simd.store(out, (i, 0), simd.positive_part(2.0 * rows[i] - rows[0] * rows[1] + simd.zeros(4)))
        wide = simd.load(A, (1, 0), 32)
        return simd.total(wide), simd.count_above(wide, 0.25)

    A, out = np.random.default_rng(0).standard_normal((4, 32)), np.empty((4, 4))
    assert run(A, out) == pytest.approx((A[1].sum(), (A[1] > 0.25).sum()))
    np.testing.assert_allclose(out, np.maximum(2 * A[:, 1:5].T - A[:, 1] * A[:, 2], 0))
