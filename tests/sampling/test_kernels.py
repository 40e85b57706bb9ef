"""The time to compile follows the number of kernels, so that number is held."""

import functools
import re

import jax
import numpy as np
import pytest

from agp_jax import datasets
from agp_jax.model import build_model, initial_state
from agp_jax.model.padding import padded
from agp_jax.runtime.compiler import compiler_options
from agp_jax.sampling import default_sampler
from agp_jax.sampling.chunk import Window, run_chunk

MOST_KERNELS = 600


@pytest.mark.slow
def test_the_default_chain_has_few_kernels_and_factorises_in_three_places():
    data = datasets.friedman(100, 1000)
    model = padded(build_model(data.X, (data.y - data.y.mean()) / data.y.std()))
    state = initial_state(model)
    chunk = jax.jit(functools.partial(run_chunk, default_sampler(model)))
    lowered = chunk.lower(model, Window(0, 1, 0), np.uint32(0), np.uint32(0), state)
    text = lowered.compile(compiler_options()).as_text()
    assert 100 < text.count(" fusion(") <= MOST_KERNELS
    # The scorer, the wild rows and the record of a draw.
    assert len(re.findall(r'custom_call_target="lapack_dpotrf', text)) == 3
