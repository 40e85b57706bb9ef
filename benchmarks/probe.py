"""A script that times default fits of Friedman's function in a new process, as a user meets them.

It runs on any release, so it uses public names only. It takes one JSON argument and prints JSON.
"""

import json
import sys
import time
import warnings
from typing import Any

_N_NEW = 200


def main(n: int, p: int, seeds: list[int], started: float, save: str | None = None) -> None:
    import agp_jax

    warnings.simplefilter("ignore", agp_jax.ConvergenceWarning)  # recorded below
    fits: list[dict[str, Any]] = []
    for seed in seeds:
        data = agp_jax.datasets.friedman(n + _N_NEW, p, seed=seed)
        estimator = agp_jax.AGPRegressor(progress=False)
        ready, wall, cpu = time.time(), time.perf_counter(), time.process_time()
        estimator.fit(data.X[:n], data.y[:n])
        fit = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
        errors = estimator.predict(data.X[n:]) - data.y[n:]
        fit["predicting"] = time.perf_counter() - wall - fit["seconds"]
        fit["before"], fit["since_start"] = ready - started, time.time() - started
        fit["cpu_since_start"] = time.process_time()
        diagnostics = estimator.posterior_.diagnostics()
        fits.append(
            fit
            | {
                "rmse": float((errors**2).mean() ** 0.5),
                "warns": bool(diagnostics.problems),
                "draws": int(estimator.posterior_.run.n_kept),
            }
        )
    if save:
        estimator.save(save)
    print(json.dumps({"package": agp_jax.__file__, "fits": fits}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
