import errno
import os

import pytest

from agp_jax.cli.folder import checkpoint_in, claimed, replacing


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    for name in ("summary.txt", "effects.png", "mine.txt"):
        (tmp_path / name).write_text("old")
    return tmp_path


def test_a_second_run_is_kept_out_until_the_first_ends(folder):
    with claimed(folder), pytest.raises(OSError, match="Another run is writing"), claimed(folder):
        pass
    with claimed(folder):
        pass


def test_an_earlier_runs_files_go_and_the_users_stay(folder):
    with replacing(folder, ["effects.png"], []) as stage:
        stage("summary.txt").write_text("new")
    assert contents(folder) == {"summary.txt": "new", "mine.txt": "old"}


def test_files_are_staged_beside_their_targets_with_the_permissions_that_they_will_have(folder):
    (folder / "summary.txt").chmod(0o600)
    with replacing(folder, [], []) as stage:
        old, new = stage("summary.txt"), stage("report.html")
        assert old.parent == new.parent == folder
        assert old.stat().st_mode == (folder / "summary.txt").stat().st_mode
        assert new.stat().st_mode == (folder / "mine.txt").stat().st_mode


def test_a_new_model_does_not_lie_among_another_runs_results(folder):
    assert checkpoint_in(folder).name != "model.agp"
    (folder / "model.agp").touch()
    assert checkpoint_in(folder).name == "model.agp"


def test_a_disk_that_is_full_only_when_flushed_leaves_earlier_results(folder, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    before = contents(folder)
    with pytest.raises(OSError, match="No space left"), replacing(folder, before, []) as stage:
        stage("summary.txt").write_text("new")
    assert contents(folder) == before


def test_an_input_is_never_replaced(folder):
    inputs = [(folder / "mine.txt").resolve()]
    with pytest.raises(ValueError, match="in the way"), replacing(folder, [], inputs) as stage:
        stage("mine.txt").write_text("new")
    assert (folder / "mine.txt").read_text() == "old"
