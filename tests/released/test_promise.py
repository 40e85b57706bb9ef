"""A program written against the released manual keeps working."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import agp_jax
from tests.compiling import unoptimised

PROGRAM = Path(__file__).with_name("program_32c5fca.py")
SOURCE = PROGRAM.read_text("utf-8")
NODES = list(ast.walk(ast.parse(SOURCE)))

# From docs/api.md at 32c5fca, and the pages that it links to.
NAMES = """
    AGPRegressor AGPClassifier load Prior paper Posterior ConvergenceWarning DataWarning DataError
    datasets model sampling steps
    fit predict predict_interval sample_more save posterior_ inclusion_probabilities_
    predict_proba classes_ run
    friedman confounded linear single Simulation X y f predictors pairs
    build_model Model n_rows n_predictors binary likelihood prior rho lambdas initial_state State
    Structure log_likelihood log_prior DenseLikelihood LowRankLikelihood
    structure mask offsets rho_index lambda_index linear_index tau latent tuning adapting
    sample resume Run default_sampler dmtm_sampler paper_sampler
    Step MoveInfo griddy_gibbs update_tau rns prns mixed_dmtm dmtm cross_donate paired_donate
    paired_swap birth_death add_remove correlated_swap split_merge scale_walk latent_response
    latent_rescale adapt_importance update_active_set draw_noise draw_components sequence
    random_choice repeat interleave as_blackjax
    summary tables diagnostics converged problems notes convergence disagreement moves to_arviz
    inclusion select groups interactions components variance_explained component_counts structures
    compare effect leave_one_out max_draws plot predictions scales importance trace effects overview
"""
ARGUMENTS = """
    prior sampler max_components n_chains n_warmup n_draws thin init covariates categorical
    predictor_weights rank dtype device batch_size checkpoint random_state progress sample_weight
    rho_grid lambda_grid rho_decay lambda_decay offset_spread linear_grid linear_decay
    linear_min_predictors linear_even_predictors intercept_variance noise_shape noise_scale
    max_component_size inclusion expected_size entry_rate entry_growth interaction_odds reuse_odds
    robust_scaling likelihood levels observation_weights binary
    seed devices chunk_size on_chunk n_more budget icm_rate ramp moves wide
    components active_only sum_scales exponent among informed sweeps decay freeze times weights
    return_std level noise fdr strength interaction_only size top quantity ax
"""
FLAGS = """
    target out task ignore categorical covariates weights chains warmup draws seed prior sampler
    max-components thin init dtype device batch-size rank encoding delimiter decimal dayfirst
    no-dayfirst sheet progress no-progress level keep
"""


@pytest.mark.slow
@pytest.mark.parametrize("release", ["32c5fca", "f32e5d6", "e92a261"])
def test_the_released_program_runs(release, tmp_path):
    package_folder = str(Path(agp_jax.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, PROGRAM.with_stem(f"program_{release}")],
        cwd=tmp_path,
        env=os.environ | unoptimised() | {"MPLBACKEND": "agg", "PYTHONPATH": package_folder},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith("Every promise holds.\n")


def imports_from_the_package():
    return [n for n in NODES if isinstance(n, ast.ImportFrom) and n.module.startswith("agp_jax")]


def test_it_uses_every_released_name_argument_and_flag():
    names = {node.attr for node in NODES if isinstance(node, ast.Attribute)}
    names |= {alias.name for node in imports_from_the_package() for alias in node.names}
    assert set(NAMES.split()) - names == set()
    assert set(ARGUMENTS.split()) - {n.arg for n in NODES if isinstance(n, ast.keyword)} == set()
    assert set(FLAGS.split()) - set(re.findall(r"--([\w-]+)", SOURCE)) == set()


def test_it_uses_nothing_private():
    assert {node.module for node in imports_from_the_package()} == {"agp_jax", "agp_jax.model"}
    assert set(re.findall(r"\.(_\w+)", SOURCE)) == {"_replace", "__name__", "__version__"}
