"""The schema: its snapshot, its cover of the internal records, and round trips through it."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from saved_cases import (
    CONTEXT,
    DATA,
    EXPRESSIONS,
    LABELS,
    MODELS,
    rows_for,
    with_labels,
)

import hglm
from hglm import errors, families
from hglm.families.power import PowerVariance
from hglm.saving import schema
from hglm.saving.codec import OneOf, Record

pytestmark = pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning")
SNAPSHOT = Path(__file__).with_name("schema.txt")


def all_types():
    found = {}
    waiting = [schema.DESIGN, schema.TARIFF, *(kind.estimates for kind in schema.RESULTS.values())]
    for item in waiting:
        found.setdefault(str(item), item)
        waiting += item.parts()
    return [found[name] for name in sorted(found)]


def describe():
    lines = [f"version {schema.VERSION}"]
    lines += [f"result {name}: {kind.estimates}" for name, kind in schema.RESULTS.items()]
    for item in all_types():
        if isinstance(item, OneOf):
            lines += [f"{item} may be {record}" for record in item.parts()]
        for field in getattr(item, "fields", ()):
            optional = "" if field.required else " (optional)"
            lines.append(f"{item}.{field.key}: {field.type}{optional}")
    return "\n".join(lines) + "\n"


def test_the_schema_is_its_snapshot():
    """A line may be added, by running this file. To change or remove one takes an upgrade."""
    assert describe().splitlines() == SNAPSHOT.read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("record", [x for x in all_types() if isinstance(x, Record)], ids=str)
def test_every_attribute_is_saved_or_left_out_on_purpose(record):
    attributes = [x.name for x in dataclasses.fields(record.cls) if x.init]
    assert sorted(attributes) == sorted([*(x.attribute for x in record.fields), *record.left_out])


@pytest.fixture
def round_trip(tmp_path):
    def run(fit, rows=DATA, **options):
        fit.save(tmp_path / "model.json", intervals=True)
        back = hglm.load(tmp_path / "model.json", **options)
        assert back.predict(rows).equals(fit.predict(rows))
        assert str(back.summary()) == str(fit.summary())
        return back

    return run


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model(name, round_trip):
    fit = MODELS[name]()
    back = round_trip(fit, rows_for(name))
    if hasattr(fit, "predict_interval") and name != "updated":
        assert_allclose(back.predict_interval(rows_for(name)), fit.predict_interval(rows_for(name)))


@pytest.mark.parametrize("name", LABELS)
def test_every_kind_of_label(name, round_trip):
    data = with_labels(LABELS[name])
    round_trip(hglm.fit("y ~ C(g)", data), data)
    back = round_trip(hglm.fit("y ~ (1 | g/f)", data, fixed={"g": 1, "g:f": 1}), data)
    assert set(back.random_effects["g"].index) == set(data["g"])


@pytest.mark.parametrize(
    "right", [*EXPRESSIONS, "ifelse(f == 'a', sin(x), pmin(x, 1)) + log1p(w) + factor(ceiling(w))"]
)
def test_ordinary_expressions(right, round_trip):
    round_trip(hglm.fit(f"y ~ {right}", DATA, context=CONTEXT))


def test_numpy_in_the_context_need_not_be_passed_again(round_trip):
    round_trip(hglm.fit("y ~ np.exp(x) + log(w)", DATA, context={"np": np, "log": np.log}))


def test_a_function_of_ones_own_may_give_several_columns(round_trip):
    context = {"waves": lambda x: np.column_stack([np.sin(x), np.cos(x)])}
    round_trip(
        hglm.fit("y ~ waves(x) + I(2 * waves(w)[:, 0])", DATA, context=context), context=context
    )


def test_a_response_of_two_labels(round_trip):
    data = DATA.assign(hit=np.where(DATA["hit"], "yes", "no"))
    assert round_trip(hglm.fit("hit ~ x", data, family="binomial"))._spec.sources.event == (
        "no",
        "yes",
    )


def test_an_empty_cell_stays_undetermined(round_trip):
    empty = (DATA["f"] == "b") & (DATA["h"] == 2)
    back = round_trip(hglm.fit("y ~ f * C(h)", DATA[~empty]))
    assert back.predict(DATA).isna().equals(empty)


class Bell(families.Normal):
    name = "bell"


@dataclasses.dataclass(frozen=True)
class Steep(families.QuasiPoisson, PowerVariance):
    power: float = 2.5
    name = "steep"


def test_a_registered_family_and_distribution(round_trip, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setitem(families.FAMILIES, "steep", Steep)
        patch.setitem(families._EFFECTS, "bell", Bell())
        fit = hglm.fit("y ~ x + (1 | g)", DATA, family="steep", random="bell")
        assert round_trip(fit).family == "steep"
    with pytest.raises(errors.FileError, match="'steep' is not a registered family"):
        hglm.load(tmp_path / "model.json")
    with pytest.raises(errors.ModelError, match="Steep is not a registered family"):
        fit.save(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("right", "context"),
    [
        ("np.sinh(x)", {}),
        ("I(f.isin(chosen))", {"chosen": {"a"}}),
        ("I(x * _c)", {"_c": 2}),
        ("I(x / c)", {"c": 2**600}),
        ("bs(x, degree=31)", {}),
        ("f.map(c)", {"c": pd.Series({"a": "u", "b": "v", "c": "v"})}),
    ],
)
def test_what_would_not_load_is_not_written(right, context, tmp_path):
    fit = hglm.fit(f"y ~ {right}", DATA, context=context)
    with pytest.raises((errors.ModelError, errors.FormulaError), match="saved"):
        fit.save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


if __name__ == "__main__":
    SNAPSHOT.write_text(describe(), encoding="utf-8")
