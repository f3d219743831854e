"""The commands' arguments and their help."""

import argparse
from collections.abc import Callable
from typing import Any

import hglm
from hglm.cli import commands
from hglm.families import FAMILIES, LINKS

_EPILOG = """examples:
  hglm fit policies.csv "nclaims ~ fuel + (1 | postcode)" --family poisson \\
      --exposure "days / 365" --save frequency.json --export report.html
  hglm score frequency.json other.json next_year.csv
  hglm tariff frequency.json severity.json --rebase --round 2 --export tariff.xlsx
  hglm predict frequency.json renewals.csv --output premiums.csv
  hglm compare policies.csv "nclaims ~ fuel + (1 | postcode)" --exposure years

exit codes: 0 done, 1 bad input, 2 bad usage, 3 the fit did not converge"""
_DATA = "a text, Excel, Parquet, SAS, Stata, SPSS or R file, or a folder of Parquet files"
_REPEATED: dict[str, Any] = {"action": "append", "default": []}

Add = Callable[..., Any]


def make_parser() -> argparse.ArgumentParser:
    """Give the parser. Its result has the command's function as `run`."""
    parser = argparse.ArgumentParser(
        "hglm",
        description="Fit hierarchical GLMs and read their effects as credibility estimates.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hglm {hglm.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for run, add_arguments in (
        (commands.fit, _fit),
        (commands.predict, _predict),
        (commands.score, _score),
        (commands.tariff, _tariff),
        (commands.compare, _compare),
    ):
        about = run.__doc__
        command = subparsers.add_parser(
            run.__name__, help=about, description=about, allow_abbrev=False
        )
        command.set_defaults(run=run)
        add_arguments(command.add_argument)
        _reading(command.add_argument_group("reading the data (detected if left out)").add_argument)
    return parser


def _labelled(text: str) -> tuple[str, str]:
    """Split LABEL=VALUE. The label may be left out, and a formula may hold = itself."""
    label, sign, value = text.partition("=")
    return (label.strip(), value) if sign and "~" not in label else ("", text)


def _reading(add: Add) -> None:
    add("--sheet", help="the worksheet")
    add("--encoding", help="such as cp1250")
    add("--sep", type=lambda x: x.replace("\\t", "\t"), help="the separator of fields")
    add("--decimal", choices=".,", metavar="MARK", help=". or ,")
    add("--header", type=int, metavar="ROW", help="the row of the column names, from 1")
    add("--text", action="append", metavar="COLUMN", help="keep a column as text; may repeat")


def _volumes(add: Add) -> None:
    add("--weights", metavar="COLUMN", help="precision weights, for an average or a rate")
    add("--exposure", metavar="COLUMN", help='the exposure, for a total; or such as "days / 365"')


def _output(add: Add) -> None:
    add(
        "--export",
        **_REPEATED,
        metavar="FILE",
        help=".html, .xlsx, .csv, .json, .md or .tex; may repeat",
    )
    add("--quiet", action="store_true", help="print no summary")


def _model(add: Add, families: str) -> None:
    add("data", metavar="DATA", help=_DATA)
    add("formula", metavar="FORMULA", help='such as "y ~ x + (1 | group)"')
    add("--family", help=families)
    add("--power", type=float, help="the Tweedie power")
    _volumes(add)
    add("--method", help="HL11 (default), HL01, ML or EQL")
    add("--missing", choices=("drop", "raise"), help="what to do with incomplete rows")
    _output(add)


def _fit(add: Add) -> None:
    _model(add, f"{', '.join(FAMILIES)} (default gaussian)")
    pairs: dict[str, Any] = {**_REPEATED, "type": _labelled}
    add("--link", help=", ".join(LINKS))
    add("--offset", metavar="COLUMN", help="added to the linear predictor")
    add(
        "--random",
        **pairs,
        metavar="[LABEL=]NAME",
        help="the effects' distribution, such as normal; with labels, may repeat",
    )
    add(
        "--dispersion",
        **pairs,
        metavar="[LABEL=]FORMULA",
        help='a formula for the log scale or alpha, such as "~ x + (1 | g)", or for a term',
    )
    add("--inflation", metavar="FORMULA", help='for the log odds of an extra zero, such as "~ 1"')
    add("--hurdle", metavar="FORMULA", help="for the log odds of any zero")
    add(
        "--fixed",
        **pairs,
        metavar="LABEL=NUMBER",
        help="hold the scale or a term's dispersion; may repeat",
    )
    add(
        "--restrict",
        **_REPEATED,
        nargs="+",
        metavar="WORD",
        help="TERM LEVEL RELATIVITY to hold; may repeat",
    )
    add("--integration", help="auto (default), corrected, laplace or quadrature")
    add(
        "--cov-type",
        help="the covariance of the coefficients: auto (default), conditional or marginal",
    )
    add("--ddf", help="for tests: auto (default), satterthwaite, kenward-roger or normal")
    add("--intervals", help="for effects and predictions: auto (default), averaged or plug-in")
    add("--solver", help="for large crossed terms: auto (default), cholesky or iterative")
    add("--scale", help="where the dispersions come from: auto (default), likelihood or pearson")
    add("--cap", type=float, metavar="AMOUNT", help="fit capped responses, and load the excess")
    add("--rebalance", action="store_true", help="scale the predictions to the observed total")
    add("--maxiter", type=int, help="the most iterations")
    add("--threads", type=int, help="the most threads")
    add("--save", metavar="FILE", help="save the model as JSON")
    add("--verbose", action="store_true", default=None, help="show each iteration")
    add("--title", help="the heading of the exports")
    add("--held-out", metavar="FILE", help="rows for the exports to check the fit on")


def _predict(add: Add) -> None:
    add("model", metavar="MODEL", help="a file written by --save")
    add("data", metavar="DATA", help=_DATA)
    add(
        "--output", "-o", metavar="FILE", help=".csv or .parquet; by default CSV on standard output"
    )
    add("--name", default="prediction", help="the new column's name")
    add(
        "--effects",
        choices=("credibility", "mode", "population", "fixed"),
        help="default credibility",
    )
    add("--which", help="mean (default), linear, zero, conditional or dispersion")
    add("--exposure", metavar="COLUMN", help="a column or a number; by default the fit's column")
    add("--unseen", choices=("prior", "raise"), help="what to do with new levels")


def _score(add: Add) -> None:
    add(
        "models",
        metavar="MODEL",
        nargs="+",
        help="saved models; the others are set against the first",
    )
    add("data", metavar="DATA", help=_DATA)
    add("--power", type=float, help="that of the deviance; by default the first model's")
    add("--groups", metavar="COLUMN", help="labels of rows that are not independent")
    _volumes(add)
    _output(add)


def _tariff(add: Add) -> None:
    add(
        "models",
        metavar="MODEL",
        nargs="+",
        help="saved models or tariffs to multiply; a + between them adds perils",
    )
    add("--data", metavar="FILE", help="rows for --rebalance and --current")
    add("--rebase", action="store_true", help="first, make the levels with most exposure the base")
    add(
        "--override",
        **_REPEATED,
        nargs="+",
        metavar="WORD",
        help="then set TERM LEVEL RELATIVITY; may repeat",
    )
    add("--peril", help="which of several perils to override")
    add("--round", type=int, metavar="DIGITS", help="then round the relativities")
    add(
        "--rebalance",
        nargs="?",
        const="",
        metavar="TOTAL",
        help="then scale to a number or a column's sum; by default the response's",
    )
    add("--exposure", metavar="COLUMN", help="the exposure for that; by default the fit's")
    add(
        "--load",
        **_REPEATED,
        type=_labelled,
        metavar="[REASON=]FACTOR",
        help="last, multiply every rate; may repeat",
    )
    add("--current", metavar="COLUMN", help="print the changes from these premiums")
    add("--cap", type=float, metavar="SHARE", help="the largest such change, such as 0.2")
    add("--sql", metavar="FILE", help="write the tariff as a query")
    add("--table", default="policies", help="the table that it reads (default policies)")
    add("--save", metavar="FILE", help="save the tariff as JSON")
    _output(add)


def _compare(add: Add) -> None:
    _model(add, "poisson (default), gamma, tweedie")
    add("--holdout", type=float, metavar="SHARE", help="the share held out (default 0.25)")
    add("--seed", type=int, help="the seed of that choice (default 0)")
