"""Any checkout of the package, run in new processes."""

import compileall
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

_PROBE = Path(__file__).with_name("probe.py")


class Sandbox:
    """New processes that import one checkout, and share one cache that starts empty."""

    def __init__(self, checkout: Path, folder: Path) -> None:
        self.checkout, self.folder = checkout, folder
        compileall.compile_dir(checkout / "agp_jax", quiet=1)  # as pip does when it installs

    def python(self, *arguments: Any) -> str:
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        environment["PYTHONPATH"] = str(self.checkout)
        environment["AGP_JAX_CACHE"] = str(self.folder / "cache")
        command = [sys.executable, "-P", *map(str, arguments)]
        options = {"cwd": self.folder, "env": environment, "stdout": subprocess.PIPE}
        return subprocess.run(command, check=True, text=True, **options).stdout

    def fits(self, n: int, p: int, seeds: list[int], **options: Any) -> list[dict[str, Any]]:
        request = {"n": n, "p": p, "seeds": seeds, "started": time.time(), **options}
        answer = json.loads(self.python(_PROBE, json.dumps(request)))
        if not Path(answer["package"]).is_relative_to(self.checkout):
            raise ImportError(f"agp_jax came from {answer['package']}, not from {self.checkout}.")
        return answer["fits"]

    def command_seconds(self, *arguments: str) -> float:
        started = time.perf_counter()
        self.python("-m", "agp_jax", *arguments)
        return time.perf_counter() - started
