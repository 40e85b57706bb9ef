"""The commands and their flags."""

import argparse
import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import agp_jax
from agp_jax.cli.console import tell


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        tell(f"error: {message}. See '{self.prog} --help'.")
        raise SystemExit(2)  # This is argparse's own status for a misused command.


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="agp-jax", description="Bayesian additive Gaussian process regression.")
    parser.add_argument("--version", action="version", version=f"agp-jax {agp_jax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add_flags, purpose in (
        ("fit", _add_fit, "Find the predictors and interactions behind a column of a table."),
        ("predict", _add_predict, "Predict for the rows of a table from a saved model."),
        ("demo", _add_demo, "Fit scikit-learn's diabetes data among columns of noise."),
    ):
        add_flags(commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False))
    return parser


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="a table: text, xlsx, Parquet, Feather, SPSS, Stata, SAS or R",
    )
    add("--target", required=True, metavar="COLUMN", help="the response")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="write the model, a report, tables and figures here, and resume an interrupted run",
    )
    add(
        "--task",
        choices=("auto", "regression", "classification", "ordinal", "count", "survival"),
        default="auto",
        help="auto follows the flags of an outcome, or else classifies text or two values",
    )
    add(
        "--cv",
        type=_at_least(2),
        metavar="K",
        help="fit K times more, and report the error and coverage on held-out rows",
    )
    add(
        "--repeated-rows",
        choices=("auto", "keep", "drop"),
        default="auto",
        help="auto leaves a repeated row out only where the tie cannot be honest",
    )
    _add_progress(parser)

    group = parser.add_argument_group("columns")
    _add_columns(group, "--ignore", "leave these out")
    _add_columns(group, "--categorical", "read these as labels, whatever they look like")
    _add_columns(group, "--always", "keep these in every draw, as for a treatment or a confounder")
    _add_columns(group, "--covariates", "always adjust for these, and never select them")
    group.add_argument("--weights", metavar="COLUMN", help="the relative precision of each row")
    _add_columns(group, "--random-intercepts", "these name the subjects of repeated measures")
    group.add_argument(
        "--reference",
        nargs="+",
        action="extend",
        default=[],
        type=_assignment,
        metavar="COLUMN=LEVEL",
        help="the level of a categorical covariate that the others are compared with",
    )

    add = parser.add_argument_group("outcome", "Each of these implies its task.").add_argument
    add("--event", metavar="COLUMN", help="survival: 1 for an event, and 0 for a censored time")
    add("--exposure", metavar="COLUMN", help="count: what the mean is proportional to")
    add("--order", nargs="+", metavar="CLASS", help="ordinal: the classes, from lowest to highest")
    add("--censored", metavar="COLUMN", help="regression: -1 for at most, 0 exact, 1 at least")
    add("--transform", choices=("auto", "none", "log", "sqrt"), help="regression (default: auto)")

    add = parser.add_argument_group("a response in a second file").add_argument
    add(
        "--response-file",
        type=Path,
        metavar="FILE",
        help="holds the target, and may hold the weights and covariates",
    )
    add("--id", metavar="COLUMN", help="names the samples and joins the files; never a predictor")
    add("--response-id", metavar="COLUMN", help="its name in the response file, if that differs")
    add("--response-sheet", metavar="NAME", help="the sheet of the response file")

    add = parser.add_argument_group("model and sampler").add_argument
    add("--prior", choices=("default", "paper"), default="default")
    add("--sampler", choices=("default", "dmtm", "paper"), default="default")
    add("--max-components", type=_at_least(1), metavar="K", help="the most additive components")
    add("--chains", type=_chains, default=4, metavar="N", help="or auto (default: 4)")
    add("--warmup", type=_at_least(0), metavar="N", help="iterations to discard in each chain")
    add("--draws", type=_at_least(1), metavar="N", help="draws to keep in each chain")
    add("--max-time", type=_seconds, metavar="SECONDS", help="stop drawing after this long")
    add("--thin", type=_at_least(1), default=1, metavar="N", help="iterations for each draw kept")
    add("--init", choices=("auto", "search", "empty"), default="auto", help="where chains start")
    add("--seed", type=_at_least(0), default=0, metavar="N", help="(default: 0)")
    add("--rank", type=_rank, default="auto", help="auto, dense, paper or a number (default: auto)")
    add("--dtype", choices=("float64", "float32"), default="float64")
    add("--device", metavar="PLATFORM", help="such as cpu or gpu")
    add("--batch-size", type=_at_least(1), metavar="N", help="matrices to factorise at once")
    _add_file_options(parser)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a saved model, or the folder that fit wrote")
    add("file", type=Path, metavar="FILE", help="the new rows, with columns in any order")
    add("--out", type=Path, metavar="CSV", help="write here, and not to standard output")
    add("--level", type=_share, default=0.95, help="of the interval (default: 0.95)")
    _add_columns(parser, "--keep", "copy these to the output, such as an identifier")
    add("--id", metavar="COLUMN", help="copy this column, or the rows' names under this name")
    add("--exposure", metavar="COLUMN", help="of a count (default: the column that was fitted)")
    add("--times", type=_time, nargs="+", metavar="T", help="add the chance of surviving to each")
    add("--device", metavar="PLATFORM", help="such as cpu or gpu")
    _add_file_options(parser)


def _add_demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=_at_least(0), default=0, metavar="N", help="of the noise, split and chains"
    )
    _add_progress(parser)


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("file", "Most are found from the file unless given.")
    add = group.add_argument
    add("--encoding", help="such as utf-8 or cp1252")
    add("--delimiter", help="one character, 'tab' or 'space'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the table of an R file")
    header = group.add_mutually_exclusive_group().add_argument
    header("--header", type=_at_least(1), metavar="LINE", help="the line that names the columns")
    header(
        "--no-header",
        dest="header",
        action="store_const",
        const=0,
        help="call the columns column_1, column_2 and so on",
    )
    add(
        "--transpose", action="store_true", help="each row is a predictor, and each column a sample"
    )
    add(
        "--missing",
        nargs="+",
        action="extend",
        default=[],
        metavar="CODE",
        help="stands for a missing value, such as -999, or age=99 for one column",
    )


def file_options(options: argparse.Namespace) -> dict[str, Any]:
    """The flags of `_add_file_options`, as arguments of `read_table`."""
    names = (
        "encoding",
        "delimiter",
        "decimal",
        "dayfirst",
        "sheet",
        "header",
        "transpose",
        "missing",
    )
    return {name: getattr(options, name) for name in names}


def _add_columns(group: Any, flag: str, purpose: str) -> None:
    group.add_argument(flag, nargs="+", action="extend", default=[], metavar="COLUMN", help=purpose)


def _add_progress(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: in a terminal)",
    )


def _at_least(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return parse


def _assignment(text: str) -> tuple[str, str]:
    column, _, level = text.partition("=")
    if not column or not level:
        raise argparse.ArgumentTypeError(f"{text!r} is not COLUMN=LEVEL, as in diet=mixed")
    return column, level


def _chains(text: str) -> int | str:
    return text if text == "auto" else _at_least(1)(text)


def _rank(text: str) -> int | str | None:
    if text in ("auto", "paper", "dense"):
        return None if text == "dense" else text
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, dense, paper or a number above 0")
    return int(text)


def _number(is_allowed: Callable[[float], bool], bounds: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        with contextlib.suppress(ValueError):
            if is_allowed(float(text)):
                return float(text)
        raise argparse.ArgumentTypeError(f"{text!r} is not a number {bounds}")

    return parse


_time = _number(lambda value: 0 <= value < math.inf, "of at least 0")
_share = _number(lambda value: 0 < value < 1, "between 0 and 1")


def _seconds(text: str) -> float:
    if _time(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return float(text)
