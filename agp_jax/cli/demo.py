"""`agp-jax demo`: a whole analysis of real data that needs no download."""

import argparse
import time

import numpy as np
import pandas as pd
from sklearn.datasets import load_diabetes
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from agp_jax.cli.console import INTERRUPTED, shows_progress
from agp_jax.estimator import AGPRegressor


def run(options: argparse.Namespace) -> int:
    measured, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    n_noise = 90  # This makes 100 columns in all.
    noise = np.random.default_rng(options.seed).normal(size=(len(y), n_noise))
    X = measured.join(pd.DataFrame(noise, columns=[f"noise_{j + 1}" for j in range(n_noise)]))
    X_train, X_test, y_train, y_test = train_test_split(
        X, y.rename("progression"), train_size=220, random_state=options.seed
    )
    print(
        f"Diabetes progression (Efron et al., 2004): {measured.shape[1]} measurements "
        f"and {n_noise} columns of noise.\n"
        f"Fitting {len(X_train)} patients and holding out {len(X_test)}.\n",
        flush=True,
    )
    started = time.perf_counter()
    estimator = AGPRegressor(random_state=options.seed, progress=shows_progress(options))
    estimator.fit(X_train, y_train)
    seconds = time.perf_counter() - started
    print(estimator.posterior_.summary())

    baselines = {
        "lasso": make_pipeline(StandardScaler(), LassoCV()),
        "random forest": RandomForestRegressor(random_state=options.seed),
        "training mean": DummyRegressor(),
    }
    fitted = {name: baseline.fit(X_train, y_train) for name, baseline in baselines.items()}
    print("\nHeld-out root mean squared error")
    for name, each in ({"agp-jax": estimator} | fitted).items():
        print(f"  {name:<14}{root_mean_squared_error(y_test, each.predict(X_test)):6.1f}")
    lower, upper = estimator.predict_interval(X_test).T
    print(f"\n95% intervals cover {y_test.between(lower, upper).mean():.0%} of held-out patients.")
    print(f"The fit took {seconds:.0f} s, compiling included.")
    return 0 if estimator.posterior_.run.complete else INTERRUPTED
