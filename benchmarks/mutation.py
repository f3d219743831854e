"""How many deliberate errors the tests catch, in a random sample of Cosmic Ray's mutations.

Each mutant meets only the tests that run its line, as recorded by an earlier run with coverage, and
only as many of those as fit in a time limit. So the share caught is, if anything, too low.
docs/contributing.md has the commands.
"""

import argparse
import ast
import compileall
import contextlib
import importlib
import multiprocessing
import os
import random
import shutil
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import coverage
import pytest
from cosmic_ray import plugins
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code

from benchmarks.measure import ROOT

FOLDERS = ["hglm/results", "hglm/tariff", "hglm/compare", "hglm/plan", "hglm/solver"]
# Slips that a person could make. Cosmic Ray's others, such as + to <<, fail any test at once.
ARITHMETIC = ["Add_Sub", "Sub_Add", "Mul_Div", "Div_Mul", "Pow_Mul", "BitAnd_BitOr", "BitOr_BitAnd"]
COMPARISONS = ["Lt_GtE", "LtE_Gt", "Gt_LtE", "GtE_Lt", "Eq_NotEq", "NotEq_Eq"]
OPERATORS = [
    *(f"ReplaceBinaryOperator_{pair}" for pair in ARITHMETIC),
    *(f"ReplaceComparisonOperator_{pair}" for pair in COMPARISONS),
    *(f"ReplaceUnaryOperator_Delete_{sign}" for sign in ("USub", "Invert", "Not")),
    *("ReplaceAndWithOr", "ReplaceOrWithAnd", "ReplaceTrueWithFalse", "ReplaceFalseWithTrue"),
    *("AddNot", "NumberReplacer", "ZeroIterationForLoop"),
]
# The file, in the mutated copy, that holds the name of the test that failed.
FAILED = "failed.txt"
# Imported once, before each mutant's process is forked.
LIBRARIES = ["dask.dataframe", "formulaic", "matplotlib.pyplot", "numba", "openpyxl", "scipy.stats"]
LIBRARIES += ["sklearn.model_selection", "statsmodels.api", "statsmodels.formula.api"]


class Mutant(NamedTuple):
    """The occurrence of an operator in a file, and its line."""

    path: str
    operator: str
    occurrence: int
    line: int


def mutants(path: Path) -> Iterator[Mutant]:
    """List a file's mutants: one for each place, and none in a type annotation or an assertion."""
    source = path.read_text(encoding="utf-8")
    inert = list(_inert_spans(source))
    nodes = list(ast_nodes(get_ast(source)))
    for name in OPERATORS:
        operator = plugins.get_operator(f"core/{name}")()
        starts = [start for node in nodes for start, _ in operator.mutation_positions(node)]
        for occurrence, start in enumerate(starts):
            is_repeat = start in starts[max(occurrence - 1, 0) : occurrence]
            if not is_repeat and not any(first <= start < last for first, last in inert):
                yield Mutant(str(path.relative_to(ROOT)), name, occurrence, start[0])


def _inert_spans(source: str) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    for node in ast.walk(ast.parse(source)):
        parts = [getattr(node, "annotation", None), getattr(node, "returns", None)]
        parts += [node] * isinstance(node, ast.Assert)
        parts += getattr(node, "decorator_list", [])  # frozen=True
        parts += [node] * (isinstance(node, ast.keyword) and node.arg == "strict")  # Of zip
        for part in filter(None, parts):
            yield (part.lineno, part.col_offset), (part.end_lineno, part.end_col_offset)


class Tests:
    """Which tests run each line, and how long each takes."""

    def __init__(self, coverage_file: Path, junit_file: Path) -> None:
        self._coverage = coverage.CoverageData(str(coverage_file))
        self._coverage.read()
        self._seconds = {}
        self._by_file = defaultdict(set)
        for case in ElementTree.parse(junit_file).iter("testcase"):
            if not len(case) and (module := case.get("classname", "")):  # It passed.
                test = f"{module.replace('.', '/')}.py::{case.get('name')}"
                self._seconds[test] = float(case.get("time", 0))
                self._by_file[test.partition("::")[0]].add(test)

    def nearest(self, mutant: Mutant, limit: float) -> list[str]:
        """Give those that run a mutant's line, likeliest to catch it first, up to a time limit."""
        contexts = self._coverage.contexts_by_lineno(str(ROOT / mutant.path))
        by_line = {line: self._tests_of(own) for line, own in contexts.items()}
        # A constant is set on import, so any test of its file may use it.
        tests = by_line.get(mutant.line) or set().union(*by_line.values())
        folder = Path(mutant.path).parts[1]
        rarity: dict[str, float] = defaultdict(float)
        for own in by_line.values():
            for test in own:
                rarity[test] += 1 / len(own)
        # Further cases of one test add less than the first case of another.
        earlier: Counter[str] = Counter()
        costs = {}
        for test in sorted(tests, key=lambda test: (self._seconds[test], test)):
            function = test.partition("[")[0]
            earlier[function] += 1
            is_near = test.startswith(f"tests/{folder}/")
            costs[test] = (self._seconds[test] + 0.05) * earlier[function] / (1 + 3 * is_near)
            costs[test] /= rarity[test] ** 0.5
        chosen = []
        for test in sorted(costs, key=costs.__getitem__):
            if self._seconds[test] < limit:
                limit -= self._seconds[test]
                chosen.append(test)
        return chosen

    def _tests_of(self, contexts: list[str]) -> set[str]:
        """Name the tests. What one test's fixture ran may serve the rest of its file too."""
        found = {context.rpartition("|")[0] for context in contexts}
        files = {context.partition("::")[0] for context in contexts if context.endswith("|setup")}
        return found.union(*(self._by_file[file] for file in files)) & self._seconds.keys()


class InOrder:
    """A plugin that keeps only some tests of the files that pytest collects, in a given order."""

    def __init__(self, tests: list[str]) -> None:
        self._places = {test: place for place, test in enumerate(tests)}

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        """Select and sort."""
        wanted = (item for item in items if item.nodeid in self._places)
        items[:] = sorted(wanted, key=lambda item: self._places[item.nodeid])

    def pytest_runtest_logreport(self, report: Any) -> None:
        """Leave the name of a test that fails, for the parent process."""
        if report.failed:
            Path(FAILED).write_text(report.nodeid, encoding="utf-8")


def _run_tests(checkout: Path, tests: list[str]) -> None:
    os.chdir(checkout)
    os.environ["PYTHONPATH"] = str(checkout)
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    sys.path.insert(0, str(checkout))
    sys.dont_write_bytecode = True
    # Collecting every file would take longer than most mutants survive.
    batches = tests[:5], tests[5:30], tests[30:]
    with open(os.devnull, "w") as silence, contextlib.redirect_stdout(silence):
        os.dup2(silence.fileno(), sys.stderr.fileno())
        for batch in filter(None, batches):
            files = sorted({test.partition("::")[0] for test in batch})
            flags = ["-x", "--tb=no", "--assert=plain", "-p", "no:cacheprovider"]
            code = pytest.main([*flags, *files], [InOrder(batch)])
            if code not in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
                os._exit(1)
    os._exit(0)


def catcher(checkout: Path, mutant: Mutant, tests: list[str], limit: float) -> tuple[str, str]:
    """Run tests on a mutated copy; give what caught it, if anything, and the line as changed."""
    path = checkout / mutant.path
    operator = plugins.get_operator(f"core/{mutant.operator}")()
    changed = mutate_code(path.read_text(encoding="utf-8"), operator, mutant.occurrence)
    path.write_text(changed, encoding="utf-8")
    (checkout / FAILED).write_text("an error outside any test", encoding="utf-8")
    process = multiprocessing.get_context("fork").Process(target=_run_tests, args=(checkout, tests))
    process.start()
    process.join(60 + 10 * limit)
    causes = {0: "", None: "the time limit"}
    cause = causes.get(process.exitcode, (checkout / FAILED).read_text(encoding="utf-8"))
    process.kill()
    shutil.copy2(ROOT / mutant.path, path)
    return cause, changed.splitlines()[mutant.line - 1].strip()


def main() -> None:
    """Draw a sample, and list each mutant with its fate."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coverage", type=Path, default=ROOT / ".coverage")
    parser.add_argument("--junit", type=Path, default=ROOT / "build" / "tests.xml")
    parser.add_argument("--folders", nargs="+", default=FOLDERS)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=30.0, help="of tests for each mutant")
    parser.add_argument("--tests", type=int, help="the most tests for each mutant")
    parser.add_argument(
        "--only", type=int, nargs="+", help="numbers of the sample's mutants to run"
    )
    options = parser.parse_args()
    paths = sorted(path for folder in options.folders for path in (ROOT / folder).rglob("*.py"))
    every = [mutant for path in paths for mutant in mutants(path)]
    sample = random.Random(options.seed).sample(every, options.count)
    tests = Tests(options.coverage, options.junit)
    for library in LIBRARIES:
        importlib.import_module(library)
    fates = []
    with tempfile.TemporaryDirectory() as folder:
        checkout = Path(folder) / "checkout"
        shutil.copytree(ROOT, checkout, ignore=shutil.ignore_patterns(".*"))
        compileall.compile_dir(checkout, quiet=1)  # Or each mutant would compile every file.
        for number in options.only or range(len(sample)):
            mutant = sample[number]
            nearest = tests.nearest(mutant, options.seconds)[: options.tests]
            cause, line = catcher(checkout, mutant, nearest, options.seconds)
            fates.append(bool(cause))
            fate = "caught" if cause else "SURVIVED"
            print(f"{number} {fate} {mutant.path}:{mutant.line} {mutant.operator}: {line}")
            print(f"    by {cause}" if cause else f"    {len(nearest)} tests", flush=True)
    print(f"{sum(fates)} of {len(fates)} caught, drawn from {len(every):,} mutants")


if __name__ == "__main__":
    main()
