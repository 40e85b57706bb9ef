import os
import stat
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agp_jax.storage.archive import open_archive, write_archive
from agp_jax.storage.snapshot import read_snapshots, write_snapshots
from tests.estimator.support import ROOT

ARRAYS = {"all/a": np.arange(3.0), "all/b": np.arange(3)}
posix = pytest.mark.skipif(not hasattr(os, "chown"), reason="needs POSIX permissions")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@posix
@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o664])
def test_saving_over_a_file_keeps_its_permissions_throughout(tmp_path, monkeypatch, wanted):
    path, usual, seen = tmp_path / "fit.agp", tmp_path / "usual", set()
    usual.touch()
    write_archive(path, {}, ARRAYS)
    assert mode(path) == mode(usual)
    usual.unlink()
    path.chmod(wanted)
    monkeypatch.setattr(
        np.lib.format, "write_array", lambda *_, **__: seen.update(map(mode, tmp_path.iterdir()))
    )
    write_archive(path, {}, ARRAYS)
    assert seen == {mode(path)} == {wanted}


@posix
def test_saving_over_a_file_opens_it_to_no_other_group(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    path = tmp_path / "fit.agp"
    path.touch(0o640)
    others = {12345} if os.geteuid() == 0 else set(os.getgroups()) - {path.stat().st_gid}
    if not others:
        pytest.skip("needs a second group")
    os.chown(path, -1, min(others))
    write_archive(path, {}, ARRAYS)
    assert (path.stat().st_gid, mode(path)) == (min(others), 0o640)
    monkeypatch.setattr(os, "chown", refuse)
    write_archive(path, {}, ARRAYS)
    assert mode(path) == 0o600


def test_no_flipped_bit_of_a_small_archive_changes_what_is_read(tmp_path):
    path, refused = tmp_path / "fit.agp", 0
    write_archive(path, {"note": 1}, ARRAYS)
    whole = path.read_bytes()
    with path.open("r+b", buffering=0) as file:
        for bit in range(8 * len(whole)):
            file.seek(0)
            file.write(damaged(whole, ("flip", bit // 8, bit % 8)))
            try:
                with open_archive(path) as archive:
                    found = archive.header["note"], archive.arrays("all")
            except ValueError:
                refused += 1
            else:
                np.testing.assert_equal(found, (1, {"a": ARRAYS["all/a"], "b": ARRAYS["all/b"]}))
    assert refused > 4 * len(whole)


def damaged(content, *harms):
    for kind, at, amount in harms:
        before, after = content[:at], content[at:]
        content = (
            before
            + {
                "flip": bytes(byte ^ 1 << amount % 8 for byte in after[:1]) + after[1:],
                "zero": bytes(amount) + after[amount:],
                "drop": after[amount:],
                "repeat": after[:amount] + after,
                "cut": b"",
            }[kind]
        )
    return content


@pytest.mark.parametrize("name", ["format-1-regressor.agp", "format-1-classifier.agp"])
@pytest.mark.parametrize("resaved", [False, True])
def test_a_damaged_fit_gives_the_fit_or_a_value_error(tmp_path, name, resaved):
    def contents(snapshot):
        write_snapshots(tmp_path / "again.agp", [snapshot])
        return (tmp_path / "again.agp").read_bytes()

    source = ROOT / "tests" / "fixtures" / name
    expected = contents(read_snapshots(source)[0])
    source = tmp_path / "again.agp" if resaved else source
    whole = source.read_bytes()
    with zipfile.ZipFile(source) as file:
        starts, directory = [entry.header_offset for entry in file.infolist()], file.start_dir
    # Most bytes are numbers under a checksum, so the headers and the directory get extra turns.
    places = st.one_of(
        st.integers(0, len(whole) - 1),
        st.integers(directory, len(whole) - 1),
        st.builds(int.__add__, st.sampled_from(starts), st.integers(0, 200)),
    )
    kinds = st.sampled_from(["flip", "zero", "drop", "repeat", "cut"])

    @settings(max_examples=100, derandomize=True, database=None, deadline=None)
    @given(st.lists(st.tuples(kinds, places, st.integers(1, 600)), min_size=1, max_size=2))
    def check(harms):
        (tmp_path / "damaged.agp").write_bytes(damaged(whole, *harms))
        try:
            snapshot = read_snapshots(tmp_path / "damaged.agp")[0]
        except ValueError as error:
            assert "damaged.agp" in str(error)
        else:
            assert contents(snapshot) == expected

    check()
