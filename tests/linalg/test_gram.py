"""The mapped Gram product, against the dense one."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lmsolve._linalg.gram_map import gram_map


def assert_maps_new_values(mask, rng):
    J = sp.csr_array(mask, dtype=float)
    gram = gram_map(J)
    for _ in range(2):
        J.data = rng.standard_normal(J.nnz)
        assert_allclose(gram(J.data).toarray(), J.toarray().T @ J.toarray(), atol=1e-11)


@given(st.integers(0, 2**32), st.integers(1, 30), st.integers(1, 30), st.integers(1, 4))
def test_it_is_the_product_with_repeated_and_empty_rows(seed, m, n, most_repeats):
    rng = np.random.default_rng(seed)
    mask = rng.random((m, n)) < 0.2
    mask[rng.integers(m), rng.integers(n)] = True
    assert_maps_new_values(mask.repeat(rng.integers(1, most_repeats + 1, m), axis=0), rng)


def test_it_is_the_product_with_blocks_of_many_shapes(rng):
    assert_maps_new_values(np.tri(60, dtype=bool).repeat(rng.integers(1, 4, 60), axis=0), rng)


def test_entries_that_cancel_keep_their_places():
    J = sp.csr_array([[1.0, 1.0], [1.0, -1.0]])
    product = gram_map(J)(J.data)
    assert product.nnz == 4
    assert_array_equal(product.toarray(), 2 * np.eye(2))


def test_an_empty_pattern_has_no_map():
    assert gram_map(sp.csr_array((3, 2))) is None
