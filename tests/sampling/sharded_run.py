"""One of two processes: `python sharded_run.py PORT RANK` prints its runs' log likelihoods."""

import json
import sys

import jax

from agp_jax import datasets, steps
from agp_jax.model import build_model
from agp_jax.sampling import sample

if __name__ == "__main__":
    address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    data = datasets.single(60, 5)  # with fewer rows a search may find nothing, and no scale moves
    model = build_model(data.X, data.y / data.y.std())
    step = steps.interleave(steps.scale_walk(), times=3)
    own = {"local devices": jax.local_devices()} if rank else {"threads": None}
    runs = {
        name: sample(model, step, n_warmup=20, n_draws=10, seed=3, devices=devices, progress=False)
        for name, devices in ({"all devices": jax.devices()} | own).items()
    }
    print(json.dumps({name: run.draws.log_likelihood.tolist() for name, run in runs.items()}))
