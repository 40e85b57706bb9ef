"""Tell which version of the package's code this process runs."""

import functools
import hashlib
import os

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
# Nothing in these is ever traced, so an edit to them leaves every program as it was.
_NEVER_TRACED = {"cli", "conditioning", "estimator", "fitting", "readers", "storage", "tables"}
_NEVER_TRACED |= {"attribution", "checks", "effects", "plots", "report"}  # within `posterior`


def is_covered(module: str) -> bool:
    """Whether the digest changes with this module's code."""
    parts = module.split(".")
    return parts[0] == "agp_jax" and _NEVER_TRACED.isdisjoint(parts[1:-1])


def source_digest() -> str | None:
    """A digest of all code that can be traced, or None if it is not known to be what runs.

    That is so after an upgrade or an edit under a running process.
    """
    try:
        digest = _digest() if _AT_IMPORT else None
    except OSError:
        return None
    return digest if _stamps() == _AT_IMPORT else None


@functools.cache
def _digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(_AT_IMPORT):
        with open(path, "rb") as file:
            digest.update(os.path.relpath(path, _PACKAGE).encode() + b"\0" + file.read() + b"\0")
    return digest.hexdigest()


def _stamps() -> dict[str, tuple[int, int]]:
    stamps = {}
    for folder, inner, names in os.walk(_PACKAGE):
        inner[:] = set(inner) - _NEVER_TRACED - {"__pycache__"}
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            try:
                status = os.stat(path)
            except OSError:
                continue
            stamps[path] = status.st_mtime_ns, status.st_size
    return stamps


_AT_IMPORT = _stamps()
