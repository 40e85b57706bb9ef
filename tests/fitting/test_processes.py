"""What importing does to a process, and fits that several processes share."""

import json
import socket

import numpy as np
import pytest

import agp_jax as agp
from tests.compiling import unoptimised
from tests.estimator.support import LinearTermOn, output_of, problem, regressor, start_python


def test_importing_is_light_and_changes_nothing():
    code = """
import os, sys
import agp_jax, agp_jax.cli
assert not {"jax", "numpy", "pandas", "sklearn"} & set(sys.modules)

import jax, scipy.linalg, sklearn.base, threadpoolctl
from jax._src import xla_bridge
def settings():
    pools = sorted((p["filepath"], p["num_threads"]) for p in threadpoolctl.threadpool_info())
    return dict(os.environ), pools, dict(jax.config.values)
before = settings()
from agp_jax import *
AGPRegressor(device="cpu")
after = settings()
assert before[:2] == after[:2] and before[2].items() <= after[2].items()
assert not xla_bridge.backends_are_initialized()
print(sorted({"matplotlib", "arviz"} & set(sys.modules)))
"""
    assert output_of(start_python(code)) == "[]\n"


@pytest.mark.slow
@pytest.mark.brief
def test_two_processes_share_a_fit_and_only_the_first_writes(tmp_path):
    code = """
import json, pathlib, sys
from tests.estimator.support import LinearTermOn, problem, regressor
import jax
port, index, folder = sys.argv[1], int(sys.argv[2]), pathlib.Path(sys.argv[3])
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
fit = regressor(sampler=LinearTermOn(), n_draws=3, random_state=None, device=jax.devices())
fit.set_params(checkpoint=folder / f"run{index}.agp").fit(*problem())
fit.save(folder / f"saved{index}.agp")
print(json.dumps(fit.posterior_.run.draws.noise_variance.tolist()))
"""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"} | unoptimised()
    processes = [start_python(code, port, index, tmp_path, **environment) for index in (0, 1)]
    try:
        outputs = [output_of(process).splitlines()[-1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    seed = agp.load(tmp_path / "run0.agp").random_state
    alone = regressor(sampler=LinearTermOn(), n_draws=3, random_state=seed).fit(*problem())
    expected = alone.posterior_.run.draws.noise_variance
    for output in outputs:
        np.testing.assert_allclose(json.loads(output), expected, rtol=1e-9)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run0.agp", "saved0.agp"]
