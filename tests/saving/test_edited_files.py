"""Files that were edited, with their checksum made good: known faults, and seeded random ones.

FUZZ_SEED and FUZZ_ROUNDS in the environment give other and longer runs.
"""

import contextlib
import json
import os
import random
import tracemalloc
from functools import cache, reduce
from operator import getitem

import pytest
from saved_cases import DATA, MODELS, SAVED, load_content, rows_for, what_it_gave

import hglm
from hglm.errors import FileError, HGLMError

pytestmark = pytest.mark.filterwarnings("ignore")
SEED = int(os.environ.get("FUZZ_SEED", 0))
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 12))
MOST_BYTES = 100 * 2**20
KEPT = sorted(SAVED.glob("v[12]_*.model.json"))


@pytest.fixture(scope="module")
def text_of(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.json"
    models = MODELS | {"plain": lambda: hglm.fit("y ~ I(x * (f == 'a'))", DATA)}

    @cache
    def text(name):
        models[name]().save(path, intervals=True)
        return path.read_text()

    return text


@contextlib.contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()


def at(content, place):
    return reduce(getitem, place, content["model"])


def with_code(text, code):
    """Put code on a number _0 and a text _1 into the plain model."""
    content = json.loads(text)
    at(content, ("design", "fixed", "factors", 0, "expression"))["code"] = code
    return content


@pytest.mark.parametrize(
    "code",
    [
        "str(1) * 10**12",
        "_1 * 10**12",
        "C(_0, _0 * 10**12)",
        "_0.astype(str) * 10**12",
        "_0.map({1: 'a'}) * 10**12",
        "I([1]) * 10**12",
        "np.where(_0) * 10**12",
        "'%999999999999d' % 1",
        "int(_0.max()) ** 10**12",
        "_0.astype(int).astype('O') ** 10**12",
        "np.power(10**30, 10**12)",
        "np.power(9, 10**12, dtype='O')",
        "np.where(_0, 9, None) ** 10**12",
        "('a'.startswith('a') + 1) ** 10**12",
        "round(1, -10**12)",
        "_0.astype('U999999999')",
        "_1.map(_0.astype)",
        "np.where(_0, 1, 2)[:, None] * _0",
        "poly(_0, 1, True) * _0",
        "poly(poly(_0, 500, True), 500, True)",
        "I(poly)(_0, 10**12, True)",
        "_2",
    ],
)
def test_costly_expressions_are_refused(code, text_of, tmp_path):
    with pytest.raises(FileError, match="may not run"):
        load_content(with_code(text_of("plain"), code), tmp_path / "model.json")


SPLINE = ("design", "fixed", "factors", 0, "expression")
INFORMATION = ("estimates", "information")


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ((*SPLINE, "code"), "bs(_0, df=4, degree=10**9)", "degree"),
        ((*SPLINE, "code"), "bs(_0, df=4, degree=2)", "gives 5 columns"),
        ((*SPLINE, "states"), [], "knots is missing"),
        ((*SPLINE, "states", 0, 1, 2, 1, "of"), [0.0] * 6000, "knots"),
        ((*SPLINE, "column_kinds"), [], "needs its kind"),
        (("design", "fixed", "products", 1, "factors", 0, 0), 99, "unknown factor"),
        (("design", "fixed", "factors", 2, "reduced", "positions", "values", 0), 7, "one level"),
        (("design", "groupings", 0, "levels", "values", 0), 1, "not distinct"),
        (("design", "groupings", 2, "levels", "codes", 0, "values", 0), 99, "no level"),
        (("estimates", "terms", 0, "levels", "values", 0), 99, "does not fit its grouping"),
        (("estimates", "terms", 0, "modes", "shape"), [12, 2], "modes has shape"),
        (("estimates", "covariance"), {"type": "int", "shape": [10**7, 0], "values": []}, "large"),
        (("estimates", "converged"), "no", "estimates.converged: expected bool"),
        (("estimates", "scale"), -1, "number from 0"),
        (("estimates", "later"), 1, "newer release"),
        ((*INFORMATION, "entries", 0, 0, "values", 0), 10**6, "outside the matrix"),
        ((*INFORMATION, "bases", 0, 1), 10**12, "further_errors has shape"),
    ],
)
def test_parts_that_do_not_fit_are_named(place, value, message, text_of, tmp_path):
    content = json.loads(text_of("slopes"))
    at(content, place[:-1])[place[-1]] = value
    with pytest.raises(FileError, match=message):
        load_content(content, tmp_path / "model.json")


TERMS = ("design", "fixed", "smooths")


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ((0, "factor"), 99, "unknown factor"),
        ((0, "factor"), 1, "does not fit its factors"),
        ((0, "precisions"), {"type": "float", "shape": [1, 1], "values": [1.0]}, "fit its basis"),
        ((0, "precisions", "values", 0), -1.0, "precisions"),
        ((2, "factors"), [0, 3], "does not fit its factors"),
        ((2, "precisions"), {"type": "float", "shape": [1], "values": [1.0]}, "fit its sides"),
        ((2, "precisions"), {"type": "float", "shape": [0], "values": []}, "size is not valid"),
    ],
)
def test_a_damaged_curve_or_pair_is_named(place, value, message, text_of, tmp_path):
    content = json.loads(text_of("tables"))
    at(content, (*TERMS, *place[:-1]))[place[-1]] = value
    with pytest.raises(FileError, match=message):
        load_content(content, tmp_path / "model.json")


@pytest.mark.parametrize("form", ["dict", "array"])
def test_version_1_takes_only_a_tuple_for_a_tuple(form, tmp_path):
    content = json.loads(KEPT[0].read_text())
    factors = at(content, ("spec", "fixed", "factors", "items"))
    empty = {"$": "array", "type": "float", "shape": [5_000_000, 0], "values": []}
    at(content, ("spec", "fixed"))["factors"] = {
        "dict": {"$": "dict", "keys": factors, "values": factors},
        "array": {"$": "tuple", "items": empty},
    }[form]
    with little_memory(), pytest.raises(FileError, match="expected"):
        load_content(content, tmp_path / "model.json")


VALUES = [
    *(None, True, False, 0, 1, -1, 2, 7, 2**31, 10**12, 10**30, 0.0, 0.5, -2.5, 1e300, 1e-300),
    *("", "x", "f", "nan", "inf", "scale", "log", "logit", "beta", "int", "_0", "C(_0)", [], {}),
    {"$": "float", "value": "nan"},
    {"$": "tuple", "items": []},
    {"$": "time", "value": "2020-01-01 00:00:00+01:00"},
    {"$": "interval", "left": -1, "right": 1, "closed": "right"},
]


def places(value, place=()):
    """List the ways into a file, with only the ends of its long lists."""
    keys = list(value) if isinstance(value, dict) else []
    if isinstance(value, list):
        keys = range(len(value)) if len(value) < 6 else [0, len(value) - 1]
    for key in keys:
        yield (*place, key)
        yield from places(value[key], (*place, key))


def mutate(content, rng):
    every = list(places(content["model"]))
    place = rng.choice(every)
    parent = at(content, place[:-1])
    key = place[-1]
    old = parent[key]
    alike = [x for x in VALUES if type(x) is type(old)] or VALUES
    cousin = at(content, rng.choice([x for x in every if x[-1] == key]))
    choices = [rng.choice(VALUES), rng.choice(alike), rng.choice(alike), cousin, cousin]
    if isinstance(old, list):
        choices += [old[::-1], old[1:], old + old[:1]]
    if rng.random() < 0.05:
        del parent[key]
    else:
        parent[key] = json.loads(json.dumps(rng.choice(choices)))


def use(content, rows, path):
    """Load and use a file, letting through only errors that are not ours. Tell if it loaded."""
    try:
        model = load_content(content, path)
    except FileError:
        return False
    tariff = (lambda: model) if isinstance(model, hglm.Tariff) else model.tariff
    calls = [lambda: model.predict(rows), lambda: tariff().table]
    if hasattr(model, "predict_interval"):
        calls.append(lambda: model.predict_interval(rows))
    if isinstance(model, hglm.HGLMResults):
        calls.append(lambda: model.predict(rows, "population"))
    assert str(model.summary())
    for call in calls:
        with contextlib.suppress(HGLMError):
            call()
    return True


def fuzz(name, text, rows, path):
    assert use(json.loads(text), rows, path)  # This also compiles what would count as memory.
    for number in range(ROUNDS):
        rng = random.Random(f"{name} {SEED} {number}")
        content = json.loads(text)
        for _ in range(rng.choice([1, 1, 2])):
            mutate(content, rng)
        with little_memory() if number % 8 == 0 else contextlib.nullcontext():
            use(content, rows, path)


@pytest.mark.parametrize("name", MODELS)
def test_random_edits_of_a_new_file(name, text_of, tmp_path):
    fuzz(name, text_of(name), rows_for(name), tmp_path / "model.json")


@pytest.mark.parametrize("path", KEPT, ids=lambda path: path.name)
def test_random_edits_of_an_older_format(path, tmp_path):
    _, rows = what_it_gave(path)
    fuzz(path.name, path.read_text(), rows, tmp_path / "model.json")


# Large enough to show in the memory, and small enough to do no harm if a bound fails.
ATOMS = ["_0", "_0", "_1", "2", "0.5", "10**6", "'ab'", "None", "True", "[1, 2]", "np.pi", "str"]
FORMS = [
    *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "**", "%", "//", "/", ">", "==", "&")),
    *(f"{name}({{}})" for name in ("I", "C", "abs", "int", "str", "float", "round", "np.square")),
    *(f"{name}({{}}, {{}})" for name in ("round", "np.power", "np.maximum", "np.isin", "C")),
    *(f"({{}}).{name}({{}})" for name in ("astype", "map", "clip", "isin", "max", "startswith")),
    *("np.where({}, {}, {})", "poly({}, 2, True)", "({}).astype('O')", "({}).max()", "(-{})"),
    *("({})[{}]", "({})[:, {}]", "({}).str[:1]", "[{}, {}]", "{{1: {}}}"),
]


def random_code(rng, depth):
    if not depth or rng.random() < 0.25:
        return rng.choice(ATOMS)
    return rng.choice(FORMS).format(*(random_code(rng, depth - 1) for _ in range(3)))


@pytest.mark.slow
def test_random_expressions(text_of, tmp_path):
    rng = random.Random(SEED)
    loaded = 0
    for _ in range(8 * ROUNDS):
        content = with_code(text_of("plain"), random_code(rng, rng.randint(1, 3)))
        with little_memory(), contextlib.suppress(HGLMError):
            model = load_content(content, tmp_path / "model.json")
            loaded += 1
            model.predict(DATA)
    assert loaded > ROUNDS
