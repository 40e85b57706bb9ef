"""What padding to a bucket costs: the same number of moves on a model and on its padded twin."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.jobs import Job, Options, best_seconds
from benchmarks.report.cells import Records, Tables, mean, table, where
from benchmarks.speed import FRIEDMAN_COMPONENTS, standardised

# Evenly spaced in log n, with no regard to where the buckets are.
_SIZES = np.geomspace(50, 800, 6).round().astype(int).tolist()
_N_PREDICTORS, _MOVES_A_CALL, _SETTLING_CALLS = 100, 60, 5


def padding_cost(n: int) -> dict[str, Any]:
    from agp_jax.model import build_model, initial_state
    from agp_jax.model.padding import padded, state_for
    from agp_jax.runtime.programs import compiled
    from agp_jax.steps.local import local_moves

    moves = compiled(
        lambda key, state, model: local_moves(_MOVES_A_CALL, model)(key, state, model)[0]
    )

    def advance(state: Any, model: Any, keys: list[Any]) -> Any:
        for key in keys:
            state = moves(key, state, model)
        return jax.block_until_ready(state)

    with jax.enable_x64(True), threadpool_limits(1):
        model = build_model(*standardised(n, _N_PREDICTORS))
        settling = [*jax.random.split(jax.random.key(0), _SETTLING_CALLS)]
        keys = [*jax.random.split(jax.random.key(1), max(3, 2000 // n))]
        state = advance(initial_state(model, FRIEDMAN_COMPONENTS), model, settling)
        twin = padded(model)
        twin_state = jax.device_put(state_for(twin, state))
        seconds = best_seconds(
            {
                "plain": lambda: advance(state, model, keys),
                "padded": lambda: advance(twin_state, twin, keys),
            },
            repeats=3,
        )
    n_moves = len(keys) * _MOVES_A_CALL
    return {f"{name}_us": 1e6 * value / n_moves for name, value in seconds.items()} | {
        "padded_rows": len(twin.y),
        "ratio": seconds["padded"] / seconds["plain"],
    }


def jobs(options: Options) -> Iterator[Job]:
    for n in () if options.quick else _SIZES:
        yield Job(padding_cost, {"n": n}, process="padding")


def _table(records: Records) -> str:
    chosen = sorted(where(records, kind="padding_cost"), key=lambda r: r["n"])
    fields = ("n", "padded_rows", "plain_us", "padded_us", "ratio")
    rows = [[r[field] for field in fields] for r in chosen]
    overall = [["mean", None, None, None, mean(chosen, "ratio")]] if rows else []
    return table(["n", "Padded to", "A move, µs", "Padded", "Ratio"], rows + overall)


TABLES: Tables = {"padding": _table}
