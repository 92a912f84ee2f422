"""The command line: its options, their checks and their help."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from rsim._command.values import at_least, bandwidths, or_word, positive, share

_EXAMPLES = {
    "fit": """\
  rsim fit costs.csv --response cost --auto
  rsim fit costs.csv --response cost --family gamma
  rsim fit costs.xlsx --response cost --log stay --categorical ward --exclude id,date
  rsim fit costs.csv --response cost --smooth auto --save model.json --report report.html
  rsim fit policies.csv --formula "claims ~ s(age) + area + offset(log(years))" --family poisson
""",
    "predict": """\
  rsim predict model.json new.csv
  rsim predict model.json new.csv --interval prediction --keep id --output forecast.csv
""",
    "validate": """\
  rsim validate model.json next_year.csv --by area
""",
}
_FAMILIES = {
    "gaussian": "symmetric errors (default)",
    "gamma": "positive amounts",
    "loggamma": "their logs",
    "lognormal": "amounts with a long tail",
    "tweedie": "amounts with zeros",
    "poisson": "counts",
    "negbinomial": "counts that vary more",
    "binomial": "two classes, or shares",
    "auto": "chosen from the response",
}
_FILE_HELP = "CSV, TSV, xlsx, Parquet, Stata or SAS, compressed or not; - reads standard input"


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


def flag_of(key: str) -> str:
    """Spell the flag for an argument of the library."""
    return "--threads" if key == "n_threads" else "--" + key.replace("_", "-")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the arguments. A model option that is not given is None, and left to the library."""
    parser = _Parser(
        prog="rsim",
        description="Robust single-index regression on a table in a file.",
        epilog=f"examples:\n{''.join(_EXAMPLES.values())}",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="{fit,predict,validate}"
    )

    def add_command(name: str, usage: str, purpose: str, *groups: Callable[[Any], None]) -> None:
        command = commands.add_parser(
            name,
            prog=f"rsim {name}",
            usage=f"%(prog)s {usage} [options]",
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}. Data rows are counted from 1.",
            epilog=f"examples:\n{_EXAMPLES[name]}",
        )
        for add_options in (*groups, _add_reading):
            add_options(command)

    add_command(
        "fit",
        "FILE (--response NAME | --formula TEXT)",
        "fit a model and print its summary",
        *(_add_columns, _add_model, _add_search, _add_outputs),
    )
    purpose = "write a saved model's prediction for each row, as CSV"
    add_command("predict", "MODEL FILE", purpose, _add_saved_model, _add_prediction)
    purpose = "write observed beside predicted totals, as CSV"
    add_command("validate", "MODEL FILE", purpose, _add_saved_model, _add_validation)
    arguments = parser.parse_args(argv)
    if problem := _contradiction(arguments):
        commands.choices[arguments.command].error(problem)
    return arguments


def _contradiction(arguments: argparse.Namespace) -> str | None:
    """Name a flag that would have no effect, or that is lacking."""
    if arguments.command == "predict":
        if arguments.level is not None and arguments.interval is None:
            return "--level needs --interval mean or --interval prediction"
        if arguments.var_weight is not None and arguments.interval != "prediction":
            return "--var-weight needs --interval prediction"
    elif arguments.command == "fit":
        if arguments.formula is None and arguments.response is None:
            return "--response or --formula is required"
        if arguments.formula is not None and (arguments.columns or arguments.log):
            return (
                "with --formula, write the columns and their log() in it, not in --columns or --log"
            )
        if arguments.keep and arguments.diagnostics is None:
            return "--keep needs --diagnostics"
    return None


def _add_columns(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=_FILE_HELP)
    add = parser.add_argument_group(
        "columns", "Names may be typed in any case. NAMES is a list with commas, and may repeat."
    ).add_argument
    add("--response", metavar="NAME", help="the column to explain")
    add("--formula", metavar="TEXT", help="such as 'cost ~ s(age) + log(stay) + sex*ward'")
    for flag, purpose in {
        "--columns": "the covariates (default: every column that has no other part)",
        "--exclude": "columns to leave out of that default",
        "--categorical": "columns of numbers that stand for categories",
        "--log": "columns to replace by their natural logarithm, shown as log(NAME)",
        "--linear": "covariates that enter beside the link; all gives a robust GLM",
        "--smooth": "numeric covariates that may bend; auto offers it to each",
        "--rising": "numeric covariates whose effect on the prediction may only rise",
        "--falling": "numeric covariates whose effect on the prediction may only fall",
        "--dispersion-by": "covariates on which the noise may depend; auto offers all",
    }.items():
        add(flag, action="append", default=[], metavar="NAMES", help=purpose)
    add("--offset", metavar="NAME", help="a known term added to the link; see also --log")
    _add_weights(add)
    add("--cluster", metavar="NAME", help="groups of rows that are not independent")
    _add_missing(add, "stop (default), leave the row out, or give gaps effects of their own")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model and robustness").add_argument
    add(
        "--auto",
        action="store_true",
        help="take the file as it is, and let the data choose whatever no other option sets",
    )
    add(
        "--family",
        type=str.lower,
        choices=_FAMILIES,
        metavar="NAME",
        help="; ".join(f"{name}: {meaning}" for name, meaning in _FAMILIES.items()),
    )
    for flag, purpose in {
        "--monotone": "keep the link monotone",
        "--select": "leave out the covariates that play no part",
        "--balance": "take every response as real, so that the predictions add up to their total",
    }.items():
        add(flag, action="store_true", default=None, help=purpose)
    for flag, choices, purpose in (
        ("--shrink", ("auto", "none"), "shrink poorly determined coefficients (default: auto)"),
        ("--unseen", ("raise", "average"), "refuse a new level (default), or take it as typical"),
        ("--loss", ("tukey", "deviance"), "robust (default), or the classical fit"),
        ("--trim", ("auto", "none"), "trim rows with far-out covariates (default: auto)"),
    ):
        add(flag, type=str.lower, choices=choices, help=purpose)
    add(
        "--interactions",
        type=or_word("auto", at_least(0)),
        metavar="N",
        help="add the pairs that the data ask for, up to this many; auto sets no number",
    )
    add(
        "--efficiency",
        type=or_word("auto", share),
        metavar="E",
        help="efficiency on clean data, such as 0.9 (default: auto)",
    )
    add("--tuning", type=positive, metavar="C", help="the loss's constant, in place of that")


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
            type=or_word("cv", bandwidths),
            metavar="H",
            help=f"for the {stage}: a number, candidates such as 0.2,0.4,0.8, or cv (default)",
        )
    add(
        "--kernel",
        type=str.lower,
        choices=("epanechnikov", "biweight", "gaussian"),
        help="the shape of the smoothing window",
    )
    add("--cv", type=at_least(2), metavar="K", help="folds of cross-validation (default: 5)")
    add("--random-state", type=at_least(0), metavar="SEED", help="the seed (default: 0)")
    add(
        "--threads",
        dest="n_threads",
        type=at_least(1),
        metavar="N",
        help="never changes the result (default: all cores)",
    )


def _add_outputs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--save", metavar="MODEL", help="write the model, for rsim predict and rsim.load")
    add("--report", metavar="HTML", help="write one page with the summary, plots and flagged rows")
    add("--diagnostics", metavar="CSV", help="write each row's fitted value, residual and flags")
    _add_keep(add, "columns to copy into --diagnostics, such as ids")
    add("--relativities", metavar="CSV", help="write how the prediction moves with each covariate")
    add("--rating-table", metavar="CSV", help="write the base rate and what multiplies it")


def _add_saved_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from rsim fit --save, or from Model.save")
    add("file", metavar="FILE", help=_FILE_HELP)
    add("--output", metavar="CSV", help="write here (default: standard output)")
    add("--offset", metavar="NAME", help="the offset's column, in place of any that MODEL names")


def _add_prediction(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--interval",
        type=str.lower,
        choices=("mean", "prediction"),
        help="add bounds for the prediction itself, or for a new observation",
    )
    add("--level", type=share, metavar="P", help="the interval's coverage (default: 0.95)")
    add("--var-weight", metavar="NAME", help="how many observations each new one will average")
    _add_keep(add, "columns to copy, such as ids")
    _add_missing(add, "stop, leave the prediction empty, or predict (default if the fit kept gaps)")


def _add_validation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--by", metavar="NAME", help="the column to group by (default: deciles of the prediction)")
    add("--response", metavar="NAME", help="the observed column (default: as in the fit)")
    _add_weights(add)
    _add_missing(add, "stop, leave the row out, or predict (default if the fit kept gaps)")


def _add_weights(add: Callable[..., object]) -> None:
    add("--sample-weight", metavar="NAME", help="how many times each row occurs")
    add("--var-weight", metavar="NAME", help="how many observations each row is the average of")


def _add_keep(add: Callable[..., object], purpose: str) -> None:
    add("--keep", action="append", default=[], metavar="NAMES", help=purpose)


def _add_missing(add: Callable[..., object], choices: str) -> None:
    purpose = f"at a missing value: {choices}"
    add("--missing", type=str.lower, choices=("raise", "drop", "keep"), help=purpose)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading FILE", "All are detected unless given.").add_argument
    add(
        "--delimiter",
        metavar="CHAR",
        help="one character, or comma, semicolon, tab, pipe or space",
    )
    add("--decimal", metavar="{point,comma}", help="the decimal mark")
    add(
        "--date-order",
        type=str.lower,
        choices=("dmy", "mdy", "ymd"),
        help="how to read a date such as 01/02/03",
    )
    add("--encoding", metavar="NAME", help="such as utf-8, utf-16, cp1250 or shift-jis")
    add("--sheet", metavar="NAME", help="a worksheet's name, or its position from 1")
    add(
        "--header-row",
        type=at_least(0),
        metavar="N",
        help="the line with the column names, from 1; with 0 they are x1, x2, ...",
    )
    add("--keep-totals", action="store_true", help="take rows of totals and averages as data")
