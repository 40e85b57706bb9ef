"""Saved files and pickles."""

import copy
import dataclasses
import io
import json
import pickle
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import agp_jax as agp
from agp_jax.storage.migrations import migrated
from tests.estimator.support import (
    ROOT,
    STEP,
    assert_same_draws,
    classifier,
    labelled_problem,
    output_of,
    problem,
    regressor,
    start_python,
)

FIXTURE = ROOT / "tests" / "fixtures" / "format-1.agp"


@pytest.fixture
def saved(fitted, tmp_path):
    fitted.save(tmp_path / "model.agp")
    return tmp_path / "model.agp"


def rewritten(path, changes):
    """A copy of a file with some members replaced, or removed where the value is None."""
    target = path.with_name("rewritten.agp")
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(target, "w") as new:
        members = {name: old.read(name) for name in old.namelist()} | changes
        for name, content in members.items():
            if content is not None:
                new.writestr(name, content)
    return target


def header_of(path):
    with zipfile.ZipFile(path) as file:
        return json.loads(file.read("header.json"))


@pytest.mark.slow
def test_a_new_process_predicts_the_same_from_a_file_and_from_a_pickle(fitted, saved):
    saved.with_suffix(".pickle").write_bytes(pickle.dumps(fitted))
    code = """
import json, pathlib, pickle, sys
import agp_jax as agp
from tests.estimator.support import problem
path, X = pathlib.Path(sys.argv[1]), problem(seed=1)[0]
copies = agp.load(path), pickle.loads(path.with_suffix(".pickle").read_bytes())
print(json.dumps([each.predict_interval(X).tolist() for each in copies]))
"""
    loaded, unpickled = json.loads(output_of(start_python(code, saved)))
    assert loaded == unpickled == fitted.predict_interval(problem(seed=1)[0]).tolist()


def test_joblib_keeps_a_fit_that_can_go_on(fitted, tmp_path):
    joblib.dump(regressor(n_draws=30).fit(*problem()), tmp_path / "fit.joblib")
    assert_same_draws(joblib.load(tmp_path / "fit.joblib", mmap_mode="r").sample_more(30), fitted)


def test_a_pickle_from_a_machine_with_another_device_still_predicts(fitted):
    foreign = pickle.dumps(copy.deepcopy(fitted).set_params(device="abacus"))
    with pytest.warns(RuntimeWarning, match="default device is used"):
        restored = pickle.loads(foreign)
    np.testing.assert_array_equal(restored.predict(problem()[0]), fitted.predict(problem()[0]))


def test_a_custom_step_must_be_given_again_to_continue(fitted, tmp_path):
    regressor(n_draws=30).fit(*problem()).save(tmp_path / "model.agp")
    loaded = agp.load(tmp_path / "model.agp")
    with pytest.raises(ValueError, match=r"set_params\(sampler=step\)"):
        loaded.sample_more(30)
    assert_same_draws(loaded.set_params(sampler=STEP).sample_more(30), fitted)


def test_the_loaded_arguments_repeat_the_fit(tmp_path):
    X, y = problem()
    X["d"] = (3 * X["d"]).astype(int)
    options = {"covariates": "e", "categorical": "d", "predictor_weights": {"b": 3}}
    original = regressor(random_state=None, **options).fit(X, y)
    original.save(tmp_path / "model.agp")
    loaded = agp.load(tmp_path / "model.agp")
    assert str(loaded.posterior_.summary()) == str(original.posterior_.summary())
    again = clone(loaded).set_params(sampler=STEP, progress=False).fit(X, y)
    assert_same_draws(again, original)


@pytest.mark.parametrize(
    "labels",
    [["é", "=A1"], [False, True], [-3, 2**40], np.array(["2020-01-01", "2021-01-01"], "M8[s]")],
    ids=["text", "bool", "int", "date"],
)
def test_a_classifier_keeps_its_labels(labels, tmp_path):
    X, y = labelled_problem()
    original = classifier().fit(X, np.asarray(labels)[(y == "sick").to_numpy(int)])
    original.save(tmp_path / "model.agp")
    loaded = agp.load(tmp_path / "model.agp")
    assert isinstance(loaded, agp.AGPClassifier)
    np.testing.assert_array_equal(loaded.predict(X), original.predict(X), strict=True)
    assert_same_draws(loaded, original)


def test_a_failed_save_leaves_the_old_file(fitted, saved, monkeypatch):
    def disk_full(*_, **__):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        fitted.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_saving_needs_a_fit_and_a_place(fitted, tmp_path):
    with pytest.raises(NotFittedError):
        regressor().save(tmp_path / "model.agp")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        fitted.save(tmp_path)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        fitted.save(tmp_path / "absent" / "model.agp")


def test_a_truncated_or_altered_file_is_refused(saved):
    whole = saved.read_bytes()
    inside_x = whole.index(b"training/x.npy") + 1000
    flipped = whole[:inside_x] + bytes([whole[inside_x] ^ 1]) + whole[inside_x + 1 :]
    lacking = rewritten(saved, {"run/draws/tau.npy": None}).read_bytes()
    for content in (whole[:10], whole[: len(whole) // 2], whole[:-1], flipped, lacking):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match=r"model\.agp is damaged or incomplete"):
            agp.load(saved)


def test_a_foreign_file_is_refused(fitted, tmp_path):
    arrays = io.BytesIO()
    np.savez(arrays, x=np.ones(3))
    for content in (b"", b"a,b\n1,2\n", pickle.dumps(fitted), arrays.getvalue()):
        (tmp_path / "other").write_bytes(content)
        with pytest.raises(ValueError, match="other is not a model saved by agp-jax"):
            agp.load(tmp_path / "other")


def test_a_newer_file_is_refused(saved):
    header = header_of(saved) | {"format": 5, "written_by": "9.0"}
    with pytest.raises(ValueError, match=r"format 5, from agp-jax 9\.0.*Upgrade"):
        agp.load(rewritten(saved, {"header.json": json.dumps(header)}))


def test_an_array_of_objects_is_not_unpickled(saved):
    member = io.BytesIO()
    np.save(member, np.array([{}], dtype=object), allow_pickle=True)
    with pytest.raises(ValueError, match=r"damaged.*pickled objects"):
        agp.load(rewritten(saved, {"training/y.npy": member.getvalue()}))


def test_a_file_of_format_1_predicts_as_it_did():
    expected = pd.read_csv(FIXTURE.with_suffix(".csv"))
    loaded = agp.load(FIXTURE)
    mean, sd = loaded.predict(expected[loaded.feature_names_in_], return_std=True)
    np.testing.assert_allclose(np.c_[mean, sd], expected[["mean", "sd"]], rtol=1e-7)


def test_max_draws_survives_saving_and_pickling(fitted, tmp_path):
    changed, X = copy.deepcopy(fitted), problem(seed=1)[0]
    changed.posterior_.max_draws = 7
    changed.save(tmp_path / "model.agp")
    assert (changed.predict(X) != fitted.predict(X)).any()
    for again in (agp.load(tmp_path / "model.agp"), pickle.loads(pickle.dumps(changed))):
        assert again.posterior_.max_draws == 7
        np.testing.assert_array_equal(again.predict(X), changed.predict(X))


def test_a_migrated_file_holds_all_that_a_new_one_does(saved):
    """A field added to the prior or the state needs a new format, and a value for old files."""
    with np.load(FIXTURE) as old, np.load(saved) as new:
        arrays = {name: old[name] for name in old.files if name != "header.json"}
        old_header, arrays = migrated(header_of(FIXTURE), arrays)
        # An old fit has no filling, and so gives a gap the median.
        assert {*arrays, "header.json"} == {name for name in new.files if "filling" not in name}
        stored = {name.split("/")[1] for name in new.files if name.startswith("run/")}
    new_header = header_of(saved)
    assert new_header.keys() <= old_header.keys()
    for part in ("settings", "strategy", "specification", "run", "encoder"):
        # An old fit has no reach, and so follows new values without end.
        assert new_header[part].keys() - {"reach"} == old_header[part].keys()
    assert old_header["specification"]["prior"].keys() == dataclasses.asdict(agp.Prior()).keys()
    assert stored | new_header["run"].keys() == {
        field.name for field in dataclasses.fields(agp.sampling.Run)
    }
