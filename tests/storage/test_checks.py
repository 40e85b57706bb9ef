"""A saved fit whose checksums are right, but whose shapes or values are not."""

import errno
import io
import json
import os

import numpy as np
import pytest

from agp_jax.model.terms import Scales
from agp_jax.runtime import limits
from agp_jax.storage.snapshot import read_snapshots, write_snapshots
from tests.estimator.support import ROOT
from tests.readers.support import parts_of, zipped

FIXTURES = sorted((ROOT / "tests" / "fixtures").glob("*.agp"))


@pytest.fixture
def path(tmp_path):
    """A fit in the present format, with scales that were learnt for the dense term."""
    snapshot = read_snapshots(ROOT / "tests" / "fixtures" / "format-2-regressor.agp")[0]
    p = len(snapshot.training.encoder.names)
    scales = Scales(np.ones(p), np.zeros((p, 4)), np.array(0.0), np.full(p, 0.5))
    training = snapshot.training.specified(scales=scales)
    write_snapshots(tmp_path / "fit.agp", [snapshot._replace(training=training)])
    return tmp_path / "fit.agp"


def rewrite(path, member, change):
    parts = parts_of(path.read_bytes())
    path.write_bytes(zipped(parts | {member: change(parts[member])}))


def as_array(change):
    def changed(content):
        np.save(file := io.BytesIO(), change(np.load(io.BytesIO(content))))
        return file.getvalue()

    return changed


@pytest.mark.parametrize("source", FIXTURES, ids=lambda each: each.stem)
def test_what_was_ever_written_passes(tmp_path, source):
    snapshot = read_snapshots(source)[0]
    write_snapshots(tmp_path / "again.agp", [snapshot])
    again = read_snapshots(tmp_path / "again.agp")[0].training
    np.testing.assert_array_equal(again.y, snapshot.training.y)
    assert again.encoder.older_reading == source.name.startswith(("format-1", "format-2"))


def test_learnt_scales_pass(path):
    assert (read_snapshots(path)[0].training.specification.scales.inclusion_evidence == 0.5).all()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("training/y", lambda a: a * np.nan, "holds nan, but must be finite"),
        ("training/y", lambda a: a[1:], r"has \d+ rows, but training/x has"),
        ("training/x", np.ravel, r"has shape .* but needs \(predictors, rows\)"),
        ("training/observation_weights", np.negative, "holds -.* but must be above 0"),
        ("training/scales/gains", lambda a: a[1:], r"has \d+ predictors"),
        ("encoder/kinds", lambda a: a + 9, "holds .* but must be a whole number from 0 to 6"),
        ("run/draws/noise_variance", np.zeros_like, "holds 0.0, but must be above 0"),
        ("run/draws/structure/predictors", lambda a: 0 * a + 99, "holds 99"),
        ("run/draws/structure/rho_index", lambda a: 0 * a - 1, "holds -1"),
        ("run/draws/tau", lambda a: a.astype(str), "has the type"),
    ],
)
def test_a_wrong_array_is_named(path, name, change, message):
    rewrite(path, f"{name}.npy", as_array(change))
    with pytest.raises(ValueError, match=f"{name} {message}"):
        read_snapshots(path)[0]


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        ("settings n_chains", 10**9, "chains, but the header has 1,000,000,000"),
        ("specification prior max_components", 10**9, "1,000,000,000 components"),
        ("response scale", 0, "scale 0"),
        ("run thin", 0, "thin is 0"),
    ],
)
def test_a_wrong_header_is_named(path, keys, value, message):
    def change(content):
        *outer, last = keys.split()
        inner = header = json.loads(content)
        for key in outer:
            inner = inner[key]
        inner[last] = value
        return json.dumps(header)

    rewrite(path, "header.json", change)
    with pytest.raises(ValueError, match=message):
        read_snapshots(path)[0]


def test_a_vast_shape_is_refused_before_its_memory_is_taken(path):
    stated = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), stated)
    rewrite(path, "training/x.npy", lambda _: file.getvalue())
    with pytest.raises(ValueError, match=r"training/x has shape \(1000000, 1000000\), but holds 0"):
        read_snapshots(path)[0]


def test_a_fit_that_unpacks_past_the_limit_is_refused(path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_UNPACKED_BYTES", 2**20)
    rewrite(path, "training/x.npy", as_array(lambda _: np.zeros(2**21)))
    with pytest.raises(ValueError, match=r"more than the limit.*training/x"):
        read_snapshots(path)[0]


def test_a_full_disk_is_named_and_leaves_the_earlier_fit(path, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before, snapshot = path.read_bytes(), read_snapshots(path)[0]
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match=r"disk is full\. The earlier file is unchanged"):
        write_snapshots(path, [snapshot])
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
