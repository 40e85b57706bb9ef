"""Whole fits on awkward machines. Each needs a process of its own."""

import pytest

from tests.runtime.support import output_of, start_python

pytestmark = pytest.mark.slow


def test_a_fit_needs_no_home_folder_and_imports_no_plotting(tmp_path):
    code = """
        import sys
        from tests.estimator.support import LinearTermOn, problem, regressor
        X, y = problem()
        fit = regressor(sampler=LinearTermOn(), n_draws=10).fit(X, y)
        fit.predict_interval(X)
        print(len(fit.posterior_.diagnostics().convergence) > 0)
        print({"arviz", "matplotlib", "xarray"} & set(sys.modules))
    """
    (tmp_path / "file").touch()  # not even root can make a folder below a file
    home = str(tmp_path / "file" / "home")
    process = start_python(code, HOME=home, XDG_CACHE_HOME=home, AGP_JAX_CACHE="")
    assert output_of(process).split() == ["True", "set()"]


def test_the_posterior_computes_on_the_device_of_the_fit(fitted, tmp_path):
    code = """
        import sys, jax, agp_jax as agp
        from agp_jax.runtime.programs import compiled
        from tests.estimator.support import problem

        def spy(self, *args, call=compiled.__call__):
            result = call(self, *args)
            used.update(leaf.device.id for leaf in jax.tree.leaves(result))
            return result

        compiled.__call__, used = spy, set()
        fit, X = agp.load(sys.argv[1], device=jax.devices()[1]), problem()[0]
        post = fit.posterior_
        for answer in (post.leave_one_out, post.variance_explained, lambda: post.predict(X)):
            post.max_draws = 2  # forgets what was worked out
            used.clear(), answer(), print(used)
        used.clear(), fit.set_params(device=jax.devices()[0]).predict(X), print(used)
    """
    fitted.save(tmp_path / "fit.agp")
    process = start_python(code, tmp_path / "fit.agp", JAX_NUM_CPU_DEVICES="2", XLA_FLAGS="")
    assert output_of(process).split() == ["{1}", "{1}", "{1}", "{0}"]
