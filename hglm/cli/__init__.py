"""The command line: hglm attach, fit, discover, predict, score, check, tariff and compare."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import hglm
from hglm.cli.messages import say
from hglm.cli.parser import make_parser
from hglm.errors import HGLMError, ModelError
from hglm.report.export import writer_for

_ERROR = 1
_INTERRUPTED = 130  # The shell's convention: 128 + SIGINT.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit code."""
    options = make_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A locale may lack some labels' letters.
        sys.stdout.reconfigure(encoding="utf-8")
    # The command owns its process, and puts the filters back only for callers such as tests.
    filters = warnings.filters[:]
    show = warnings.showwarning
    warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which do not matter.
    warnings.simplefilter("always", hglm.errors.HGLMWarning)
    warnings.showwarning = lambda message, *_, **__: say("warning", message)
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
        say("error", f"{named}: {error.args[-1]}" if named else error)
        return _ERROR
    except KeyboardInterrupt:
        return _INTERRUPTED
    finally:
        warnings.filters = filters
        warnings.showwarning = show


def _check_outputs(options: argparse.Namespace) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file."""
    given = vars(options)
    inputs = [
        *map(given.get, ("data", "model", "held_out", "claims", "against")),
        *given.get("models", ()),
    ]
    seen = [Path(name).expanduser().resolve() for name in filter(None, inputs)]
    outputs = [*given.get("export", ()), *map(given.get, ("save", "output", "sql", "evidence"))]
    for name in filter(None, outputs):
        if (path := Path(name).expanduser().resolve()) in seen:
            raise ModelError(f"{name} is named twice; writing it would lose the other file.")
        if seen[0] in path.parents and path.suffix == ".parquet":
            raise ModelError(f"{name} is inside the data's folder, and would be read as data.")
        if not path.parent.is_dir():
            raise ModelError(f"The folder of {name} does not exist.")
        seen.append(path)
