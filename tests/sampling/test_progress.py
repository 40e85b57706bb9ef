import pytest

from agp_jax.runtime.programs import compiled
from agp_jax.sampling.progress import sampling_bar, searching_bar
from tests.runtime.support import output_of, start_python


@pytest.mark.parametrize("make", [lambda: searching_bar(True), lambda: sampling_bar(9, 0, True)])
def test_a_bar_says_that_it_compiles_only_while_it_does(make, tmp_path, monkeypatch, capsys):
    def shown():
        with make() as bar:
            compiled(lambda x: x + 1, key="one more")(1.0)
            assert "compiling" not in str(bar)
        return capsys.readouterr().err.lower()

    monkeypatch.setenv("AGP_JAX_CACHE", str(tmp_path))
    assert "compiling" in shown()
    assert "compiling" not in shown()


def test_a_notebook_without_widgets_gets_no_warning():
    code = """
        import sys, types, warnings
        kernel = types.SimpleNamespace(config={"IPKernelApp": {}})
        sys.modules["IPython"] = types.SimpleNamespace(get_ipython=lambda: kernel)
        sys.modules["ipywidgets"] = None
        with warnings.catch_warnings(record=True, action="always") as caught:
            import agp_jax.sampling.progress
        print([str(warning.message) for warning in caught if "IProgress" in str(warning.message)])
    """
    assert output_of(start_python(code)) == "[]"
