"""What the answers compile, and that later processes find it on disk."""

import importlib
import pkgutil

import agp_jax
from agp_jax.posterior.draws import compact
from agp_jax.runtime.activity import counting
from agp_jax.runtime.programs import compiled, describe
from tests.posterior.support import FIRST, RICH, ROUGH_FIRST, ROUGH_SECOND, SECOND, Case


def test_no_program_is_defined_where_the_disk_cache_would_not_keep_it():
    names = (each.name for each in pkgutil.walk_packages(agp_jax.__path__, "agp_jax."))
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    programs = [v for module in modules for v in vars(module).values() if isinstance(v, compiled)]
    assert "condition" in {program.__name__ for program in programs}
    assert [each.__name__ for each in programs if describe(each.__wrapped__) is None] == []


def test_leave_one_out_loads_its_program_from_disk(case, monkeypatch, tmp_path):
    monkeypatch.setenv("AGP_JAX_CACHE", str(tmp_path / "cache"))
    with counting() as tally:
        for _ in range(2):
            monkeypatch.setattr(compact, "condition", compiled(compact.condition.__wrapped__))
            case.posterior([[FIRST, SECOND]]).leave_one_out()
    assert tally.compiled == tally.loaded == ["condition"]


def test_effects_and_tables_need_no_program_but_that_of_leave_one_out(case):
    case = Case(case.X, case.y, RICH, covariates="age", weights=case.weights)
    case.posterior([[FIRST]]).leave_one_out()
    posterior = case.posterior([[ROUGH_FIRST, ROUGH_SECOND]])
    with counting() as tally:
        posterior.tables(), posterior.summary(), posterior.effect("a", "b")
        posterior.overall_effect(["a", "b"])
    assert tally.compiled == tally.loaded == []
