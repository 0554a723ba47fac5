"""An array of sparse zeros serves as any other."""

import copy
import pickle

import numpy as np

from rascil_hvox.pages import sparse_zeros


def test_sparse_zeros_are_writable_and_independent():
    first, second = (sparse_zeros((2, 1, 300_000)) for _ in range(2))
    first[1, 0, -1] = 3
    assert not second.any()
    expected = np.zeros(first.shape)
    expected[1, 0, -1] = 3
    for each in first, copy.deepcopy(first), pickle.loads(pickle.dumps(first)):
        assert each.dtype == float and np.array_equal(each, expected)
