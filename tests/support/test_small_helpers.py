"""What stands in for a library's slower call does the same."""

from mpi4py import MPI

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from dolfinx_hmr.support import parallel
from dolfinx_hmr.support.median import median


@pytest.mark.parametrize("shape", [1, 2, 7, (9, 5), (4, 5)])
def test_the_median_is_that_of_numpy(shape):
    values = np.random.default_rng(0).normal(size=shape)
    assert median(values) == np.median(values)


def test_an_entry_point_has_one_thread_and_gives_the_others_back():
    blas = ThreadpoolController().select(user_api="blas")

    def threads():
        return [library["num_threads"] for library in blas.info()]

    with blas.limit(limits=2):
        before = threads()
        with pytest.raises(KeyError), parallel.collective(MPI.COMM_SELF):
            inside = threads()
            raise KeyError
        assert set(inside) == {1}
        assert threads() == before
