"""The commands' arguments and their help."""

import argparse
from collections.abc import Callable
from typing import Any

import hglm
from hglm.cli import commands
from hglm.cli.tariff import tariff
from hglm.families import FAMILIES, LINKS

_EPILOG = """examples:
  hglm attach policies.csv claims.csv --on policy --amount paid --by peril -o book.parquet
  hglm fit policies.csv "nclaims ~ fuel + (1 | postcode)" --family poisson \\
      --exposure "days / 365" --save frequency.json --export report.html
  hglm discover policies.csv "nclaims ~ ." --family poisson --exposure years --save found.json
  hglm score frequency.json other.json next_year.csv
  hglm tariff frequency.json severity.json --rebase --round 2 --export tariff.xlsx
  hglm predict frequency.json renewals.csv --output premiums.csv
  hglm compare policies.csv "nclaims ~ fuel + (1 | postcode)" --exposure years

exit codes: 0 done, 1 bad input, 2 bad usage, 3 the fit did not converge"""
_DATA = "a text, Excel, Parquet, SAS, Stata, SPSS or R file, or a folder of Parquet files"
_FORMULA = 'such as "y ~ x + (1 | group)"'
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
        (commands.attach, _attach),
        (commands.split, _split),
        (commands.fit, _fit),
        (commands.discover, _discover),
        (commands.predict, _predict),
        (commands.score, _score),
        (commands.check, _check),
        (tariff, _tariff),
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


def _where(add: Add) -> None:
    add("--where", metavar="CONDITION", help='read only such rows, as in "year == 2003"')


def _rows_output(add: Add) -> None:
    add(
        "--output", "-o", metavar="FILE", help=".csv or .parquet; by default CSV on standard output"
    )


def _attach(add: Add) -> None:
    add("data", metavar="POLICIES", help=_DATA)
    add("claims", metavar="CLAIMS", help="a file with a row for each claim")
    add("--on", required=True, nargs="+", metavar="COLUMN", help="the keys, in both files")
    add("--amount", required=True, metavar="COLUMN", help="the amount of each claim")
    add("--by", metavar="COLUMN", help="the peril of each claim")
    _rows_output(add)


def _split(add: Add) -> None:
    add("data", metavar="DATA", help=_DATA)
    add("--time", required=True, metavar="COLUMN", help="when each row's follow-up ended")
    add("--breaks", required=True, nargs="+", metavar="TIME", help='times, or the word "events"')
    add("--event", metavar="COLUMN", help="1 if it ended with an event, and otherwise 0")
    add("--event-value", nargs="+", metavar="VALUE", help="the events, under another coding")
    add("--entry", metavar="COLUMN", help="when it began, if that was after zero")
    _where(add)
    _rows_output(add)


def _check(add: Add) -> None:
    add("model", metavar="MODEL", help="a file written by --save")
    add("data", metavar="DATA", help=_DATA)
    add("column", metavar="COLUMN", help="any column, in the model or not")
    add("--by", metavar="COLUMN", help="a second one, such as the year")
    _where(add)


def _model(add: Add, families: str, formula: str = _FORMULA) -> None:
    add("data", metavar="DATA", help=_DATA)
    add("formula", metavar="FORMULA", help=formula)
    add("--family", help=families)
    add("--power", type=float, help="the Tweedie power")
    _volumes(add)
    add("--method", help="HL11 (default), HL01, ML or EQL")
    add("--missing", choices=("drop", "raise", "level"), help="what to do with incomplete rows")
    _where(add)
    _output(add)


def _fit(add: Add, formula: str = _FORMULA) -> None:
    _model(add, f"{', '.join(FAMILIES)} (default gaussian)", formula)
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
        help="the covariance of the coefficients: auto (default), conditional, marginal or cluster",
    )
    add("--clusters", metavar="COLUMN", help="the rows' clusters, for robust standard errors")
    add("--ddf", help="for tests: auto (default), satterthwaite, kenward-roger, normal or clusters")
    add("--intervals", help="for effects and predictions: auto (default), averaged or plug-in")
    add("--solver", help="for large crossed terms: auto (default), cholesky or iterative")
    add("--scale", help="where the dispersions come from: auto (default), likelihood or pearson")
    add("--cap", type=float, metavar="AMOUNT", help="fit capped responses, and load the excess")
    add("--rebalance", action="store_true", help="scale the predictions to the observed total")
    add("--maxiter", type=int, help="the most iterations")
    add("--threads", type=int, help="the most threads")
    add("--save", metavar="FILE", help="save the model as JSON")
    add("--verbose", action="store_true", default=None, help="show progress")
    add("--title", help="the heading of the exports")
    add("--held-out", metavar="FILE", help="rows for the exports to check the fit on")


def _discover(add: Add) -> None:
    _fit(add, 'such as "y ~ . - name"; a column is a candidate, and a dot is all the others')
    add("--pairs", type=int, metavar="COUNT", help="the most pairs to keep; 0 for none")
    add("--evidence", metavar="FILE", help="write each candidate's evidence, as .csv or .parquet")


def _predict(add: Add) -> None:
    add("model", metavar="MODEL", help="a file written by --save")
    add("data", metavar="DATA", help=_DATA)
    _rows_output(add)
    add("--name", default="prediction", help="the new column's name")
    add("--by-peril", action="store_true", help="for a tariff, add a column for each peril too")
    add(
        "--effects",
        choices=("credibility", "mode", "population", "fixed"),
        help="default credibility",
    )
    add(
        "--which",
        help="mean (default), linear, zero, conditional or dispersion; for an ordinal model mean, "
        "cumulative, score, category or linear",
    )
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
    add("--current", metavar="COLUMN", help="premiums in force, to set the others against")
    add("--response", metavar="COLUMN", help="the actual totals, if a tariff does not know them")
    _volumes(add)
    _where(add)
    _output(add)


def _tariff(add: Add) -> None:
    add(
        "models",
        metavar="MODEL",
        nargs="+",
        help="saved models or tariffs to multiply; a + between them adds perils",
    )
    add("--name", **_REPEATED, help="a peril's name; give one for each, in order")
    add("--when", **_REPEATED, metavar="CONDITION", help="who has a peril's cover; one for each")
    add(
        "--data", metavar="FILE", help="the policies, for the changes that need them and the report"
    )
    _where(add)
    add("--drop", **_REPEATED, metavar="COLUMN", help="first, stop rating on this; may repeat")
    add("--band", **_REPEATED, nargs="+", metavar="WORD", help="then band COLUMN BREAK [BREAK ...]")
    add("--rebase", action="store_true", help="then make the levels with most exposure the base")
    add(
        "--clip",
        **_REPEATED,
        nargs=3,
        metavar=("TERM", "FLOOR", "CEILING"),
        help="then keep a table within these, of which either may be none; may repeat",
    )
    add(
        "--override",
        **_REPEATED,
        nargs="+",
        metavar="WORD",
        help="then set TERM LEVEL RELATIVITY; may repeat",
    )
    add("--peril", help="the one peril that the changes above are for")
    add("--round", type=int, metavar="DIGITS", help="then round the relativities")
    add("--minimum", type=float, metavar="AMOUNT", help="the least final premium")
    add("--maximum", type=float, metavar="AMOUNT", help="the greatest final premium")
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
    add("--against", metavar="FILE", help="print the changes from this saved tariff, by table")
    add("--title", help="the heading of the exports")
    add("--sql", metavar="FILE", help="write the tariff as a query")
    add("--dialect", help="its database, such as sqlite, duckdb, postgresql or mysql")
    add("--table", default="policies", help="the table that it reads (default policies)")
    add("--save", metavar="FILE", help="save the tariff as JSON")
    _output(add)


def _compare(add: Add) -> None:
    _model(add, "poisson (default), gamma, tweedie")
    add("--holdout", type=float, metavar="SHARE", help="the share held out (default 0.25)")
    add("--seed", type=int, help="the seed of that choice (default 0)")
