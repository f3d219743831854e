"""The command line: hglm fit, hglm predict and hglm compare."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hglm
from hglm.errors import HGLMError, ModelError
from hglm.families import FAMILIES, LINKS
from hglm.formula.frame import LOOSE_NAMES
from hglm.partitioned.tables import open_folder
from hglm.report.export import writer_for
from hglm.report.rows import is_parquet, write_rows, write_text
from hglm.tables.parquet import each_part, to_pandas
from hglm.tables.passing import with_column
from hglm.tables.read import read_source

_ERROR = 1
_NOT_CONVERGED = 3
_INTERRUPTED = 130  # The shell's convention: 128 + SIGINT.
_EPILOG = """examples:
  hglm fit policies.csv "nclaims ~ fuel + (1 | postcode)" --family poisson \\
      --exposure years --save model.json --export report.html
  hglm predict model.json renewals.csv --output premiums.csv
  hglm compare policies.csv "nclaims ~ fuel + (1 | postcode)" --exposure years

exit codes: 0 done, 1 bad input, 2 bad usage, 3 the fit did not converge"""
_READING = ("sheet", "encoding", "sep", "decimal", "header", "text")
_CLAIMS = ("scale", "cap", "rebalance")
_MODEL = ("family", "power", "weights", "exposure", "method", "missing")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit code."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A locale may lack some labels' letters.
        sys.stdout.reconfigure(encoding="utf-8")
    # The command owns its process, and puts the filters back only for callers such as tests.
    filters = warnings.filters[:]
    show = warnings.showwarning
    warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which do not matter.
    warnings.simplefilter("always", hglm.errors.HGLMWarning)
    warnings.showwarning = lambda message, *_, **__: _say("warning", message)
    try:
        for path in getattr(options, "export", ()):
            writer_for(path)
        _check_outputs(options)
        return int(options.run(options))
    except BrokenPipeError:  # The reader, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (HGLMError, OSError, ImportError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        _say("error", f"{named}: {error.args[-1]}" if named else error)
        return _ERROR
    except KeyboardInterrupt:
        return _INTERRUPTED
    finally:
        warnings.filters = filters
        warnings.showwarning = show


def _say(kind: str, message: Any) -> None:
    """Print one line, with the keywords that it names written as flags."""
    line = (str(message) or type(message).__name__).splitlines()[0]
    names = "|".join(
        [*_READING, *_MODEL, *_CLAIMS, "offset", "integration", "random", "dispersion"]
    )
    line = line.replace("rebalance=True", "--rebalance")
    line = re.sub(rf" ({names})=(?:\[?('[^']*')\]?)?", _as_flag, line)
    print(f"hglm: {kind}: {line}", file=sys.stderr)


def _as_flag(keyword: re.Match[str]) -> str:
    spaced = keyword[2] or keyword.string[keyword.end() :][:1].isalnum()
    return f" --{keyword[1]}{' ' * bool(spaced)}{keyword[2] or ''}"


def _check_outputs(options: argparse.Namespace) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file."""
    seen = [Path(x).resolve() for x in (options.data, getattr(options, "model", None)) if x]
    outputs = [*getattr(options, "export", ()), *map(vars(options).get, ("save", "output"))]
    for name in filter(None, outputs):
        if (path := Path(name).expanduser().resolve()) in seen:
            raise ModelError(f"{name} is named twice; writing it would lose the other file.")
        if seen[0] in path.parents and path.suffix == ".parquet":
            raise ModelError(f"{name} is inside the data's folder, and would be read as data.")
        if not path.parent.is_dir():
            raise ModelError(f"The folder of {name} does not exist.")
        seen.append(path)


def _fit(options: argparse.Namespace) -> int:
    random = dict(options.random)
    others = "link", "offset", "integration", "cov_type", "maxiter", "threads", "verbose"
    if "" in random and len(random) > 1:
        raise ModelError("--random takes one NAME for all terms, or LABEL=NAME for each.")
    fit = hglm.fit(
        options.formula,
        _read(options),
        random=random.get("", random),
        fixed={label: _number(value) for label, value in options.fixed},
        dispersion={label or "scale": formula for label, formula in options.dispersion},
        **_given(options, *_MODEL, *_CLAIMS, *others),
    )
    if options.save:
        fit.save(options.save)
    return _finish(fit, options, fit.converged)


def _predict(options: argparse.Namespace) -> int:
    model = hglm.load(options.model)
    chosen = _given(options, "effects", "unseen", "exposure")
    if "effects" in chosen and not isinstance(model, hglm.HGLMResults):
        raise ModelError("--effects is for HGLMs; this is a credibility model.")
    if "exposure" in chosen and chosen["exposure"].replace(".", "", 1).isdigit():
        chosen["exposure"] = float(chosen["exposure"])
    empty: list[np.ndarray] = []

    def predict(table: pd.DataFrame) -> np.ndarray:
        if options.name in table.columns:
            raise ModelError(
                f"The data have a column {options.name!r} already. Choose another --name."
            )
        values = np.asarray(model.predict(table, **chosen), dtype=float)
        empty.append(np.isnan(values))
        return values

    _write_predictions(options, predict)
    if count := sum(map(np.count_nonzero, empty)):
        _say(
            "warning",
            f"The prediction is empty in {count:,} of {sum(map(len, empty)):,} rows, which lack a "
            "value that the model needs.",
        )
    return 0


def _write_predictions(
    options: argparse.Namespace, predict: Callable[[pd.DataFrame], np.ndarray]
) -> None:
    """Write the input's rows with one more column, by the way that changes no cell."""
    path = Path(options.data).expanduser()
    if path.is_dir():
        parts = _folder_with_column(path, options.name, predict)
        write_rows(parts if is_parquet(options.output) else map(to_pandas, parts), options.output)
        return
    source = read_source(path, **_given(options, *_READING))
    table = _with_index(source.table)
    values = predict(table)
    if source.layout and not is_parquet(options.output):
        rows = with_column(source.layout, options.name, values, source.decimal)
        write_text(rows, options.output)
    else:
        write_rows([table.assign(**{options.name: values})], options.output)


def _folder_with_column(
    path: Path, name: str, predict: Callable[[pd.DataFrame], np.ndarray]
) -> Iterator[Any]:
    for part in each_part(path):
        yield part.append_column(name, [predict(_with_index(to_pandas(part)))])


def _with_index(table: pd.DataFrame) -> pd.DataFrame:
    """Make columns of a Parquet file's named index."""
    names = [x for x in table.index.names if x is not None and x not in table.columns]
    table = table.reset_index(names) if names else table
    table.attrs[LOOSE_NAMES] = True
    return table


def _compare(options: argparse.Namespace) -> int:
    found = hglm.compare.methods(
        options.formula, _read(options, whole=True), **_given(options, *_MODEL, "holdout", "seed")
    )
    return _finish(found, options, all(fit.converged for fit in found.fits.values()))


def _finish(result: Any, options: argparse.Namespace, converged: bool) -> int:
    for path in options.export:
        result.export(path)
    if not options.quiet:
        print(result.summary())
    return 0 if converged else _NOT_CONVERGED


def _read(options: argparse.Namespace, whole: bool = False) -> Any:
    """Read the data; a folder stays on disk, if Dask is installed."""
    if (path := Path(options.data).expanduser()).is_dir() and not whole and find_spec("dask"):
        return open_folder(path)
    return _with_index(read_source(options.data, **_given(options, *_READING)).table)


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"--fixed takes LABEL=NUMBER, not {text!r}.") from None


def _labelled(text: str) -> tuple[str, str]:
    """Split LABEL=VALUE. The label may be left out, and a formula may hold = itself."""
    label, sign, value = text.partition("=")
    return (label.strip(), value) if sign and "~" not in label else ("", text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "hglm",
        description="Fit hierarchical GLMs and read their effects as credibility estimates.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hglm {hglm.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    fit, predict, compare = (
        commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        for name, about in (
            ("fit", "Fit a model and print its summary."),
            ("predict", "Add a saved model's predictions to a table."),
            ("compare", "Compare the plain GLM, credibility and the HGLM on held-out rows."),
        )
    )
    predict.add_argument("model", metavar="MODEL", help="a file written by hglm fit --save")
    for command, run in ((fit, _fit), (predict, _predict), (compare, _compare)):
        command.set_defaults(run=run)
        command.add_argument(
            "data",
            metavar="DATA",
            help="a text, Excel, Parquet, SAS, Stata, SPSS or R file, or a folder of Parquet files",
        )
        add = command.add_argument_group("reading the data (detected if left out)").add_argument
        add("--sheet", help="the worksheet")
        add("--encoding", help="such as cp1250")
        add("--sep", type=lambda x: x.replace("\\t", "\t"), help="the separator of fields")
        add("--decimal", choices=".,", metavar="MARK", help=". or ,")
        add("--header", type=int, metavar="ROW", help="the row of the column names, from 1")
        add("--text", action="append", metavar="COLUMN", help="keep a column as text; may repeat")
    for command, families in (
        (fit, f"{', '.join(FAMILIES)} (default gaussian)"),
        (compare, "poisson (default), gamma, tweedie"),
    ):
        add = command.add_argument
        add("formula", metavar="FORMULA", help='such as "y ~ x + (1 | group)"')
        add("--family", help=families)
        add("--power", type=float, help="the Tweedie power")
        add("--weights", metavar="COLUMN", help="precision weights, for an average or a rate")
        add("--exposure", metavar="COLUMN", help="the exposure, for a total")
        add("--method", help="HL11 (default), HL01, ML or EQL")
        add("--missing", choices=("drop", "raise"), help="what to do with incomplete rows")
        add(
            "--export",
            action="append",
            default=[],
            metavar="FILE",
            help=".html, .xlsx, .csv, .json, .md or .tex; may repeat",
        )
        add("--quiet", action="store_true", help="print no summary")
    add = fit.add_argument
    pairs: dict[str, Any] = {"action": "append", "default": [], "type": _labelled}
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
        help='a formula for the log scale, such as "~ x", or for a term',
    )
    add(
        "--fixed",
        **pairs,
        metavar="LABEL=NUMBER",
        help="hold the scale or a term's dispersion; may repeat",
    )
    add("--integration", help="auto (default), corrected, laplace or quadrature")
    add(
        "--cov-type",
        help="the covariance of the coefficients: auto (default), conditional or marginal",
    )
    add("--scale", help="where the dispersions come from: auto (default), likelihood or pearson")
    add("--cap", type=float, metavar="AMOUNT", help="fit capped responses, and load the excess")
    add("--rebalance", action="store_true", help="scale the predictions to the observed total")
    add("--maxiter", type=int, help="the most iterations")
    add("--threads", type=int, help="the most threads")
    add("--save", metavar="FILE", help="save the model as JSON")
    add("--verbose", action="store_true", default=None, help="show each iteration")
    add = predict.add_argument
    add(
        "--output", "-o", metavar="FILE", help=".csv or .parquet; by default CSV on standard output"
    )
    add("--name", default="prediction", help="the new column's name")
    add("--effects", choices=("credibility", "mode", "population"), help="default credibility")
    add("--exposure", metavar="COLUMN", help="a column or a number; by default the fit's column")
    add("--unseen", choices=("prior", "raise"), help="what to do with new levels")
    compare.add_argument(
        "--holdout", type=float, metavar="SHARE", help="the share held out (default 0.25)"
    )
    compare.add_argument("--seed", type=int, help="the seed of that choice (default 0)")
    return parser
