import itertools

import jax
import pytest

from agp_jax.model import DenseLikelihood, LowRankLikelihood, Prior
from agp_jax.sampling import memory
from agp_jax.sampling.memory import check_memory, choose_batch_size
from benchmarks.accelerator import mock_card


def card(gigabytes):
    return mock_card("8.0", gigabytes)


def check(likelihood, n_rows, device, n_chains=4, n_draws=180):
    check_memory(n_rows, 1000, 8, likelihood, Prior(), n_chains, n_draws, device=device)


@pytest.fixture(autouse=True)
def _small_host(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 10**9)


def test_a_batch_is_one_on_a_cpu_and_at_most_a_grid_elsewhere():
    assert choose_batch_size(100, None, "float64", jax.devices("cpu")[0]) == 1
    assert choose_batch_size(100, None, "float64", card(80)) == 288
    assert 1 < choose_batch_size(800, None, "float64", card(16)) < 288


def test_only_free_memory_counts():
    busy = mock_card("8.0", 16, used=14)
    assert choose_batch_size(800, None, "float64", busy) == choose_batch_size(
        800, None, "float64", card(2)
    )
    with pytest.raises(MemoryError, match=r"on the device, and 2\.0 GB"):
        check(DenseLikelihood(batch_size=50), 800, busy)


def test_the_batch_that_we_choose_is_never_refused():
    sizes = [(100, None), (400, None), (800, None), (3000, 160)]
    for (n, rank), gigabytes, n_chains in itertools.product(sizes, (12, 80), (1, 4, 16, 64)):
        size = choose_batch_size(n, rank, "float64", card(gigabytes), n_chains)
        dense = DenseLikelihood(batch_size=size)
        likelihood = LowRankLikelihood(rank=rank, batch_size=size) if rank else dense
        check(likelihood, n, card(gigabytes), n_chains)
        with pytest.raises(MemoryError, match="on the device"):
            check(DenseLikelihood(batch_size=10**6), n, card(gigabytes), n_chains)


def test_matrices_count_against_the_device_and_draws_against_the_host():
    wide = DenseLikelihood(batch_size=200)
    check(wide, 800, card(80))
    with pytest.raises(MemoryError, match=r"on the device, and 8\.0 GB.*batch_size"):
        check(wide, 800, card(8))
    with pytest.raises(MemoryError, match=r"on the host, and 1\.0 GB.*n_draws"):
        check(wide, 800, card(80), n_draws=10**6)
    with pytest.raises(MemoryError, match=r"GB, and 1\.0 GB.*batch_size"):
        check(wide, 800, jax.devices("cpu")[0])
