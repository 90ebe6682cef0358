"""What the tests share that hold each kernel against a plain NumPy twin."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
generators = st.integers(0, 2**32).map(np.random.default_rng)


def around(*widths):
    """1, and each vector width with its two neighbours."""
    return st.sampled_from(sorted({1, *(width + step for width in widths for step in (-1, 0, 1))}))
