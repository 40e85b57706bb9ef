"""The cores and memory that this process may use, within any container or cluster job."""

import functools
from pathlib import Path, PurePosixPath

# A small file must not fill the memory. docs/data.md states both limits.
MOST_UNPACKED_BYTES = 2**30
_MOST_EXPANSION = 100  # A large file may unpack to this many times its size.

_PROC = Path("/proc/self")
_MOST_MAPPINGS = Path("/proc/sys/vm/max_map_count")
# A limit, the use that counts against it, and the prefix of its statistics: cgroup v2, then v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


@functools.cache
def core_count() -> int:
    import joblib  # which takes a tenth of a second

    return int(joblib.cpu_count())


def free_memory() -> int:
    """The free bytes, counting cached files, which the system gives up on demand."""
    import psutil  # only a fit needs it

    free = psutil.virtual_memory().available
    for group in _memory_groups():
        statistics = _text(group / "memory.stat").split()
        counts = dict(zip(statistics[::2], statistics[1::2], strict=False))
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            for limit in _numbers(group / limit_file):
                cached = sum(int(counts.get(f"{prefix}{k}active_file", 0)) for k in ("", "in"))
                used = max(0, sum(_numbers(group / usage_file)) - cached)
                free = min(free, max(0, limit - used))
    return int(free)


def room_to_unpack(file_bytes: int) -> int:
    """The bytes that a binary file may become. Real data that is large is large on disk too."""
    return max(MOST_UNPACKED_BYTES, _MOST_EXPANSION * file_bytes)


def share_of_mappings_used() -> float:
    """The share in use of the memory mappings that Linux allows. It is 0 on other systems."""
    most = sum(_numbers(_MOST_MAPPINGS))
    return _text(_PROC / "maps").count("\n") / most if most else 0.0


def _memory_groups() -> list[Path]:
    """The folders of this process's control groups and of those above, whose limits hold too."""
    paths = {}
    for line in _text(_PROC / "cgroup").splitlines():
        match line.split(":", 2):
            case [_, "", path]:
                paths["cgroup2"] = PurePosixPath(path)
            case [_, controllers, path] if "memory" in controllers.split(","):
                paths["cgroup"] = PurePosixPath(path)
    groups = []
    for line in _text(_PROC / "mountinfo").splitlines():
        match line.split():
            case [_, _, _, root, mount, *_, "-", kind, _, options] if kind in paths:
                if kind == "cgroup2" or "memory" in options.split(","):
                    # A container may see its own group mounted as the root.
                    own = paths[kind]
                    inner = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
                    groups += [Path(mount, each) for each in (inner, *inner.parents)]
    return groups


def _numbers(path: Path) -> list[int]:
    """The numbers in a file, without the "max" and -1 that stand for no limit."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
