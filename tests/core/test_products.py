"""The product with a few columns, against NumPy's."""

import numpy as np
import pytest

from nmfprep.core.products import MOST_COLUMNS, narrow_product, transposed_product


@pytest.mark.parametrize("height", [0, 1, 3, 4, 7, 50])
@pytest.mark.parametrize("width", [0, 1, 8, 9, MOST_COLUMNS, MOST_COLUMNS + 1])
def test_it_is_the_matrix_product_at_every_size_and_layout(height, width):
    rng = np.random.default_rng(0)
    rows, matrix = rng.random((13, height)).T, rng.random((width, 13)).T
    product = narrow_product(rows, matrix)
    assert product.flags.c_contiguous
    np.testing.assert_allclose(product, rows @ matrix, rtol=1e-14)
    np.testing.assert_allclose(transposed_product(rows, product), rows.T @ product, rtol=1e-14)


def test_a_row_gives_the_same_bits_wherever_its_block_begins():
    rng = np.random.default_rng(0)
    rows, matrix = rng.random((11, 200)), rng.random((200, 5))
    whole = narrow_product(rows, matrix)
    for top in range(1, 5):
        np.testing.assert_array_equal(narrow_product(rows[top:], matrix), whole[top:])
    assert rows.flags.writeable
