import types

import pytest

from agp_jax.runtime import limits

GB = 10**9
V2 = "0::/job/step", "42 32 0:39 / {0} rw shared:9 - cgroup2 cgroup2 rw"
# As Docker mounts it: the container's own group is the root of what it sees.
V1 = (
    "4:memory:/docker/a1\n1:cpu,cpuacct:/docker/a1\n3:cpuset:/\n0::/",
    "36 32 0:33 /docker/a1 {0}/memory rw - cgroup cgroup rw,memory\n"
    "33 32 0:30 /docker/a1 {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct",
)


@pytest.mark.parametrize(
    ("layout", "files", "free"),
    [
        (("", ""), {}, 100),
        (V2, {"job/step/memory.max": "max"}, 100),
        (V2, {"job/step/memory.max": 500 * GB}, 100),
        (
            V2,
            {
                "job/step/memory.max": 9 * GB,
                "job/memory.max": 8 * GB,
                "job/memory.current": 7 * GB,
                "job/memory.stat": f"anon {4 * GB}\ninactive_file {2 * GB}\nactive_file {GB}",
            },
            4,
        ),
        (
            V1,
            {
                "memory/memory.limit_in_bytes": 4 * GB,
                "memory/memory.usage_in_bytes": 3 * GB,
                "memory/memory.stat": f"inactive_file 5\ntotal_inactive_file {GB}",
            },
            2,
        ),
        (
            V1,
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
            },
            100,
        ),
    ],
    ids=["none", "v2 unlimited", "v2 above the machine", "v2 parent", "v1", "v1 unlimited"],
)
def test_a_containers_limit_on_memory_counts(tmp_path, monkeypatch, layout, files, free):
    for name, text in {
        "cgroup": layout[0],
        "mountinfo": layout[1].format(tmp_path),
        **files,
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_PROC", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: types.SimpleNamespace(available=100 * GB))
    assert limits.free_memory() == free * GB
