import mmap

import numpy as np
import pytest

import episim_jax as epi
from episim_jax.sweeps import memory
from episim_jax.sweeps.execution import reuse
from tests.builders import sir

pytestmark = pytest.mark.skipif(not hasattr(mmap, "MADV_FREE"), reason="nothing is reused here")
FLOAT, SIZE = np.dtype(float), 2**22


@pytest.fixture(autouse=True)
def nothing_idle():
    reuse.release()


def test_memory_is_reused_only_when_its_last_view_is_gone():
    first = reuse.empty((SIZE,), FLOAT)
    address, view = first.ctypes.data, first[5:7]
    view[:] = 1, 2
    del first
    second = reuse.empty((SIZE,), FLOAT)
    second[:] = 0
    assert view.tolist() == [1, 2]
    del view
    assert reuse.empty((SIZE,), FLOAT).ctypes.data == address


@pytest.mark.parametrize("size", [SIZE // 2 + 1, 2 * SIZE])
def test_an_array_of_another_size_is_whole(size):
    reuse.empty((SIZE,), FLOAT)
    array = reuse.empty((size,), FLOAT)
    array[:] = 1
    assert array.sum() == size


def test_idle_memory_is_given_up_before_a_sweep_is_refused():
    reuse.empty((SIZE,), FLOAT)
    with pytest.raises(epi.ModelError, match="of memory"):
        memory.check_memory(2**60, "this", "")
    assert reuse.release() is None


def test_a_later_sweep_changes_no_earlier_result_and_shows_none_of_it():
    days, betas = np.arange(400.0), np.linspace(0.2, 0.4, 2048)
    kept = epi.sweep(sir(), {"beta": betas}, days)["I"][7]
    before = kept.values.copy()
    epi.sweep(sir(), {"beta": 2 * betas}, days)
    again = epi.sweep(sir(), {"beta": betas}, days)
    np.testing.assert_array_equal(kept, before)
    np.testing.assert_array_equal(again["I"][7], before)
