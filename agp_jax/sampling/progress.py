"""The progress bar."""

import contextlib
import warnings
from typing import Any, Self

from tqdm import TqdmWarning

from agp_jax.runtime.activity import watching

# In a notebook without widgets, tqdm falls back on text and warns of it.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm


class _Bar(tqdm):
    """A bar that says "compiling" for as long as any thread is, within a `with` block."""

    def __enter__(self) -> Self:
        self._watch = contextlib.ExitStack()
        if not self.disable:
            self._watch.enter_context(watching(self._show_compiling))
        return self

    def __exit__(self, *error: object) -> None:
        self._watch.close()
        self.set_postfix_str("", refresh=False)
        super().__exit__(*error)

    def _show_compiling(self, compiling: bool) -> None:
        if compiling != bool(self.postfix):
            self.set_postfix_str("compiling" if compiling else "")


def searching_bar(shown: bool) -> Any:
    """A context manager that shows a line of text while the chains search."""
    return _Bar(desc="Searching", bar_format="{desc}{postfix}", leave=False, disable=not shown)


def sampling_bar(total: int, done: int, shown: bool) -> Any:
    """A tqdm bar of iterations."""
    return _Bar(desc="Starting", total=total, initial=done, disable=not shown)
