import sys
import weakref

import jax.numpy as jnp
import numpy as np
import pytest

from agp_jax.runtime import held_programs, limits
from agp_jax.runtime.activity import counting
from agp_jax.runtime.programs import compiled

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits mappings.")


def many_kernels(x):
    for power in range(10):
        x = jnp.sort(jnp.sin(power * x) + jnp.cumsum(x))
    return x


def mappings():
    with open("/proc/self/maps") as lines:
        return sum(1 for _ in lines)


@pytest.fixture
def allow(tmp_path, monkeypatch):
    """Sets the system's limit, as the package sees it, and hides other tests' programs."""
    limit = tmp_path / "max_map_count"
    monkeypatch.setattr(limits, "_MOST_MAPPINGS", limit)
    monkeypatch.setattr(held_programs, "_slots", weakref.WeakSet())
    monkeypatch.setattr(held_programs, "_FEWEST_HELD", 2)
    return lambda most: limit.write_text(f"{most}\n")


@pytest.mark.parametrize("key", [None, "kept on disk"])
@pytest.mark.slow
def test_shape_after_shape_does_not_use_up_the_mappings(folder, allow, key):
    program = compiled(many_kernels, key=key)

    def growth(sizes):
        before = mappings()
        for size in sizes:
            program(np.ones(size)).block_until_ready()
        return mappings() - before

    allow(10**9)
    growth([2])
    with_room = growth(range(3, 9))
    allow(mappings())
    assert with_room > 60
    assert growth(range(9, 15)) < 0


def test_the_programs_in_use_stay_and_the_others_come_back_from_the_disk(folder, allow):
    allow(1)
    double = compiled(lambda x: 2 * x, key="double")
    with counting() as first:
        for size in (1, 2, 1, 3, 1, 4, 1, 5, 1):
            double(np.ones(size))
    with counting() as again:
        np.testing.assert_array_equal(double(np.ones(2)), [2, 2])
    assert (len(first.compiled), first.loaded) == (5, [])
    assert (again.compiled, len(again.loaded)) == ([], 1)


def test_a_system_that_states_no_limit_has_room(allow):
    assert limits.share_of_mappings_used() == 0
