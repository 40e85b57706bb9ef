"""Standard error carries messages and progress, so that standard output holds results alone."""

import argparse
import sys

FAILED, MISUSED, INTERRUPTED = 1, 2, 130


def tell(message: str) -> None:
    print("agp-jax:", " ".join(message.splitlines()), file=sys.stderr)


def shows_progress(options: argparse.Namespace) -> bool:
    return sys.stderr.isatty() if options.progress is None else bool(options.progress)
