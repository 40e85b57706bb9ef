"""The progress bar."""

from typing import Any

from tqdm.auto import tqdm


def searching_bar(shown: bool) -> Any:
    """A context manager that shows a line of text while the chains search."""
    return tqdm(desc="Searching and compiling", bar_format="{desc}", leave=False, disable=not shown)


def sampling_bar(total: int, done: int, shown: bool) -> Any:
    """A tqdm bar of iterations."""
    return tqdm(desc="Compiling", total=total, initial=done, disable=not shown)
