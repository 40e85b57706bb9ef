"""Run a command, and turn what goes wrong into one line and an exit status."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence

from agp_jax.cli.arguments import build_parser
from agp_jax.cli.console import FAILED, INTERRUPTED, tell
from agp_jax.runtime.importing import import_quickly


def main(argv: Sequence[str] | None = None) -> int:
    """Run `agp-jax` with these arguments, or with those of the process, and return its status."""
    options = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        # A file or a pipe gets UTF-8 on every system. A console may lack a name's letters.
        encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            tell(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_once
            # Imported late, so that --help and a mistyped flag do not wait for JAX.
            command = import_quickly(f"agp_jax.cli.{options.command}")
            if argv is None:  # the process is the command's own
                gc.freeze()  # Later collections, and the exit, then skip the imported modules.
            status = command.run(options)
            sys.stdout.flush()
            return int(status)
    except KeyboardInterrupt:
        tell("interrupted.")
        if argv is None:
            _exit_if_compiling()
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has all that it wants. This keeps the flush at exit from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (ValueError, OSError, MemoryError) as error:
        tell(f"error: {_describe(error)}")
        return FAILED


def _exit_if_compiling() -> None:
    """XLA cannot be stopped, and an ordinary exit would wait for it."""
    threads = sys.modules.get("agp_jax.runtime.threads")
    if threads is not None and threads.still_working():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(INTERRUPTED)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error) or type(error).__name__
