import os
import signal
from pathlib import Path

import pytest

# The tests run side by side, where BLAS's threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# `&` and `nohup` ignore these signals, and the commands that the tests interrupt would inherit that.
for number, handler in [(signal.SIGINT, signal.default_int_handler), (signal.SIGHUP, signal.SIG_DFL)]:
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, handler)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets. It is not part of the repository."""
    folder = Path(os.environ.get("NMFPREP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("NMFPREP_REQUIRE_DATA") else pytest.skip
        stop(f"the public data sets are not at {folder}; set NMFPREP_DATA")
    return folder
