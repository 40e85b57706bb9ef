from agp_jax.model.build import initial_state


def warm_start(model, rng):
    return initial_state(model)
