"""Write messages to standard error, so that standard output holds results alone."""

import argparse
import sys

FAILED, INTERRUPTED = 1, 130  # These are the usual exit statuses: 130 is 128 plus SIGINT.


def tell(message: str) -> None:
    print("agp-jax:", " ".join(message.splitlines()), file=sys.stderr)


def shows_progress(options: argparse.Namespace) -> bool:
    return sys.stderr.isatty() if options.progress is None else bool(options.progress)
