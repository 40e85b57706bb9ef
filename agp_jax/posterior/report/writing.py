"""The report as text, and as a file."""

import os
from pathlib import Path

from agp_jax.posterior.answers import Answers
from agp_jax.posterior.class_answers import ClassAnswers
from agp_jax.posterior.display import Block
from agp_jax.posterior.report.page import page
from agp_jax.posterior.report.sections import Sections, class_sections
from agp_jax.runtime.device import chosen_device, on_device
from agp_jax.runtime.replacing import replacing


def report_html(posterior: Answers | ClassAnswers, validation: Block | None = None) -> str:
    """The page. `validation` gives the errors on held-out rows, if there were any."""
    if isinstance(posterior, ClassAnswers):
        return page(*class_sections(posterior, validation))
    with on_device(chosen_device() or posterior._device):
        sections = Sections(posterior, validation)
        return page(sections.title, sections.all())


def write_report(
    posterior: Answers | ClassAnswers, path: str | os.PathLike[str], validation: Block | None = None
) -> None:
    """Write the page atomically: an interruption leaves the old file as it was."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"{os.fspath(path)} is not a file. Give a name such as fit.html.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{os.fspath(path)} cannot be written: its folder does not exist.")
    text = report_html(posterior, validation)
    try:
        with replacing(target) as stream:
            stream.write(text.encode("utf-8", errors="backslashreplace"))
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
