"""The command line: its options, their checks and their help."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

_FIT_EXAMPLES = """\
  rsim fit costs.csv --response cost --family gamma
  rsim fit costs.xlsx --response cost --log stay --categorical ward --exclude id,date
  rsim fit claims.csv --response paid --family gamma --offset exposure --log exposure
  rsim fit costs.csv --response cost --save model.json --report report.html
"""
_PREDICT_EXAMPLES = """\
  rsim predict model.json new.csv
  rsim predict model.json new.csv --interval prediction --keep id --output forecast.csv
"""
_FILE_HELP = "CSV or TSV (gzipped or not), xlsx or Parquet; - reads standard input"
_DELIMITER_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "pipe": "|",
    "space": " ",
}


class UsageError(Exception):
    """The command line itself is wrong."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments") and " -" not in message:
            message += "; separate column names with commas, and quote those with spaces"
        raise UsageError(f"{message} (see '{self.prog} --help')")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        import rsim

        print("rsim", rsim.__version__)
        parser.exit()


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the arguments. A model option that is not given is None, and left to the library."""
    parser = _Parser(
        prog="rsim",
        description="Robust single-index regression on a table in a file.",
        epilog=f"examples:\n{_FIT_EXAMPLES}{_PREDICT_EXAMPLES}",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{fit,predict}")
    fit = commands.add_parser(
        "fit",
        prog="rsim fit",
        usage="%(prog)s FILE --response NAME [options]",
        help="fit a model and print its summary",
        description="Fit a model and print its summary. Data rows are counted from 1.",
        epilog=f"examples:\n{_FIT_EXAMPLES}",
    )
    fit.add_argument("file", metavar="FILE", help=_FILE_HELP)
    for add_options in (_add_columns, _add_model, _add_search, _add_outputs, _add_reading):
        add_options(fit)
    predict = commands.add_parser(
        "predict",
        prog="rsim predict",
        usage="%(prog)s MODEL FILE [options]",
        help="predict from a saved model, as CSV",
        description="Write a prediction for each data row as CSV, with the fit's logs and offset.",
        epilog=f"examples:\n{_PREDICT_EXAMPLES}",
    )
    _add_prediction(predict)
    _add_reading(predict)
    return parser.parse_args(argv)


def _add_columns(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "columns", "Names may be typed in any case. NAMES is a list with commas, and may repeat."
    ).add_argument
    add("--response", required=True, metavar="NAME", help="the column to explain")
    for flag, purpose in {
        "--columns": "the covariates (default: every column that has no other part)",
        "--exclude": "columns to leave out of that default",
        "--categorical": "columns of numbers that stand for categories",
        "--log": "columns to replace by their natural logarithm, shown as log(NAME)",
        "--linear": "covariates that enter beside the link, not through the index",
    }.items():
        add(flag, action="append", default=[], metavar="NAMES", help=purpose)
    add("--offset", metavar="NAME", help="a known term added to the link; see also --log")
    add("--sample-weight", metavar="NAME", help="how many times each row occurs")
    add("--var-weight", metavar="NAME", help="how many observations each row is the average of")
    _add_missing(add, "stop at a missing value (default), or leave out incomplete rows")


def _add_model(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model and robustness")
    add = group.add_argument
    add(
        "--family",
        type=str.lower,
        choices=("gaussian", "gamma", "loggamma"),
        help="symmetric errors (default), a positive skewed response, or the log of one",
    )
    add("--monotone", action="store_true", default=None, help="keep the link monotone")
    add(
        "--loss",
        type=str.lower,
        choices=("tukey", "deviance"),
        help="robust (default), or the classical fit",
    )
    add(
        "--efficiency",
        type=_or_word("auto", _share),
        metavar="E",
        help="efficiency on clean data, such as 0.9 (default: auto)",
    )
    add("--tuning", type=_positive, metavar="C", help="the loss's constant, in place of that")
    add(
        "--trim",
        type=str.lower,
        choices=("auto", "none"),
        help="whether to set aside rows with far-out covariates (default: auto)",
    )


def _add_search(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("smoothing and search").add_argument
    add(
        "--method",
        type=str.lower,
        choices=("auto", "paper"),
        help="paper is the published procedure, step for step (default: auto)",
    )
    for stage in ("index", "link"):
        add(
            f"--{stage}-bandwidth",
            type=_or_word("cv", _bandwidths),
            metavar="H",
            help=f"for the {stage}: a number, candidates such as 0.2,0.4,0.8, or cv (default)",
        )
    add(
        "--kernel",
        type=str.lower,
        choices=("epanechnikov", "biweight", "gaussian"),
        help="the shape of the smoothing window",
    )
    add("--cv", type=_at_least(2), metavar="K", help="folds of cross-validation (default: 5)")
    add("--random-state", type=_at_least(0), metavar="SEED", help="the seed (default: 0)")
    add(
        "--threads",
        dest="n_threads",
        type=_at_least(1),
        metavar="N",
        help="never changes the result (default: all cores)",
    )


def _add_outputs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--save", metavar="MODEL", help="write the model, for rsim predict and rsim.load")
    add("--report", metavar="HTML", help="write one page with the summary, plots and flagged rows")
    add("--diagnostics", metavar="CSV", help="write each row's fitted value, residual and flags")


def _add_prediction(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from rsim fit --save, or from Model.save")
    add("file", metavar="FILE", help=_FILE_HELP)
    add("--output", metavar="CSV", help="write here (default: standard output)")
    add(
        "--interval",
        type=str.lower,
        choices=("mean", "prediction"),
        help="add bounds for the prediction itself, or for a new observation",
    )
    add("--level", type=_share, metavar="P", help="the interval's coverage (default: 0.95)")
    add("--keep", action="append", default=[], metavar="NAMES", help="columns to copy, such as ids")
    add("--offset", metavar="NAME", help="the offset's column, in place of any that MODEL names")
    _add_missing(add, "stop at a missing value (default), or leave that row's prediction empty")


def _add_missing(add: Callable[..., object], purpose: str) -> None:
    add("--missing", type=str.lower, choices=("raise", "drop"), help=purpose)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading FILE", "All are detected unless given.").add_argument
    add(
        "--delimiter",
        type=_delimiter,
        metavar="CHAR",
        help="one character, or comma, semicolon, tab, pipe or space",
    )
    add("--decimal", type=_decimal, metavar="{point,comma}", help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as utf-8, utf-16, cp1250 or shift-jis")
    add("--sheet", metavar="NAME", help="a worksheet's name, or its position from 1")
    add(
        "--header-row",
        type=_at_least(0),
        metavar="N",
        help="the line with the column names, from 1; with 0 they are x1, x2, ...",
    )
    add("--keep-totals", action="store_true", help="take rows of totals and averages as data")


def _number_below(limit: float, description: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not 0 < number < limit:
            raise argparse.ArgumentTypeError(f"{text!r} is not {description}")
        return number

    return convert


_positive = _number_below(math.inf, "a positive number")
_share = _number_below(1, "a number between 0 and 1")


def _at_least(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return convert


def _or_word(word: str, convert: Callable[[str], object]) -> Callable[[str], object]:
    return lambda text: word if text.lower() == word else convert(text)


def _bandwidths(text: str) -> float | list[float]:
    candidates = [_positive(part) for part in text.split(",")]
    return candidates if len(candidates) > 1 else candidates[0]


def _delimiter(text: str) -> str:
    delimiter = _DELIMITER_NAMES.get(text.lower(), text)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(
            f"{text!r} is not one ASCII character, or comma, semicolon, tab, pipe or space"
        )
    return delimiter


def _decimal(text: str) -> str:
    mark = {"point": ".", "comma": ","}.get(text.lower(), text)
    if mark not in (".", ","):
        raise argparse.ArgumentTypeError(f"{text!r} is neither point nor comma")
    return mark
