"""split_time cuts follow-up at its breaks, and refuses what it would have to guess."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.cli import main
from hglm.errors import DataError, FormulaError
from hglm.tables import follow_up

pytestmark = pytest.mark.filterwarnings("error")
OPTIONS = {"time": "exit", "event": "lapsed", "entry": "entry", "breaks": [2, 5, 10]}
COLUMNS = ["policy", "entry", "exit", "lapsed", "interval", "midpoint", "exposure"]
BY_HAND = [
    ("a", 0.0, 2.0, 0, "over 0 to 2", 1.0, 2.0),
    ("a", 2.0, 5.0, 1, "over 2 to 5", 3.5, 3.0),  # an event on a break
    ("b", 2.0, 4.5, 0, "over 2 to 5", 3.5, 2.5),  # an entry on a break
    ("d", 3.5, 5.0, 0, "over 2 to 5", 3.5, 1.5),
    ("d", 5.0, 10.0, 0, "over 5 to 10", 7.5, 5.0),
    ("d", 10.0, 30.0, 1, "over 10", 12.5, 20.0),
]


@pytest.fixture
def policies():
    rows = {
        "policy": list("abcd"),
        "entry": [0, 2, 7, 3.5],
        "exit": [5, 4.5, 7, 30],
        "lapsed": [1, 0, 0, 1],
    }
    return pd.DataFrame(rows, index=[7, 7, 2, 5])


def records(rows):
    return list(rows[COLUMNS].itertuples(index=False, name=None))


def test_the_pieces_are_those_worked_out_by_hand(policies):
    before = policies.copy()
    rows = hglm.split_time(policies, **OPTIONS)
    assert records(rows) == BY_HAND
    assert rows.columns.tolist() == COLUMNS
    assert rows.index.tolist() == [7, 7, 7, 5, 5, 5]
    pd.testing.assert_frame_equal(policies, before)


def test_each_subject_has_its_overlap_with_each_interval():
    rng = np.random.default_rng(0)
    entries = rng.integers(0, 12, 60)
    exits = entries + rng.integers(1, 12, 60)
    edges = np.array([0, 1, 4, 6, 11, 15, 99])
    rows = hglm.split_time({"a": entries, "b": exits}, entry="a", time="b", breaks=edges[1:-1])
    found = np.zeros((60, 6))
    found[rows.index, rows["interval"].cat.codes] = rows["exposure"]
    overlaps = np.minimum(exits[:, None], edges[1:]) - np.maximum(entries[:, None], edges[:-1])
    assert_allclose(found, overlaps.clip(0))
    assert len(rows) == (overlaps > 0).sum()


def test_the_intervals_are_in_order_and_do_not_depend_on_the_rows():
    rows = hglm.split_time({"t": [0.5]}, time="t", breaks=[0, 2, 10, np.inf])
    assert rows["interval"].cat.ordered
    assert rows["interval"].cat.categories.tolist() == ["over 0 to 2", "over 2 to 10", "over 10"]
    assert rows["midpoint"].tolist() == [1.0]


@pytest.mark.parametrize(
    ("breaks", "names"),
    [
        ([1 / 3], ["over 0 to 0.3333", "over 0.3333"]),
        ([1.000011, 1.000022], ["over 0 to 1.00001", "over 1.00001 to 1.00002", "over 1.00002"]),
    ],
)
def test_labels_have_the_digits_that_tell_them_apart(breaks, names):
    assert hglm.split_time({"t": [2]}, time="t", breaks=breaks)["interval"].tolist() == names


def test_rounding_leaves_no_slivers():
    data = {"entry": [0, 0.7 - 0.4, 0.7 + 0.1], "t": [0.1 * 3, 0.5, 0.8], "y": [1, 1, 0]}
    rows = hglm.split_time(data, time="t", event="y", entry="entry", breaks=[0.3])
    assert rows["interval"].tolist() == ["over 0 to 0.3", "over 0.3"]
    assert rows["y"].tolist() == [1, 1]
    assert len(hglm.split_time({"t": [0.3000001]}, time="t", breaks=[0.3])) == 2


def test_a_break_at_every_event_gives_the_sets_at_risk():
    data = {
        "policy": list("abcdef"),
        "entry": [0, 0, 1, 3, 0, 0],
        "exit": [3, 0.1 * 3 * 10, 6, 7, 9, 2],  # The first two are tied.
        "lapsed": [1, 1, 0, 1, 0, 0],
    }
    rows = hglm.split_time(data, **OPTIONS | {"breaks": "events"})
    assert records(rows) == [
        ("a", 0, 3, 1, "over 0 to 3", 1.5, 3),
        ("b", 0, 3, 1, "over 0 to 3", 1.5, 3),
        ("c", 0, 3, 0, "over 0 to 3", 1.5, 3),
        ("d", 3, 7, 1, "over 3 to 7", 5, 4),
        ("e", 0, 3, 0, "over 0 to 3", 1.5, 3),
        ("e", 3, 7, 0, "over 3 to 7", 5, 4),
    ]


def test_too_many_rows_at_risk_are_refused(monkeypatch):
    data = {"t": [1, 2, 3], "y": [1, 1, 1]}
    monkeypatch.setattr(follow_up, "_MOST_AT_RISK", 6)
    assert len(hglm.split_time(data, time="t", event="y", breaks="events")) == 6
    monkeypatch.setattr(follow_up, "_MOST_AT_RISK", 5)
    assert len(hglm.split_time(data, time="t", event="y", breaks=[1, 2])) == 6
    with pytest.raises(DataError, match="each of the 3 times of an event would make 6 rows"):
        hglm.split_time(data, time="t", event="y", breaks="events")


@pytest.mark.parametrize(
    ("values", "event_value"),
    [
        ([True, False, False, True], None),
        (pd.array([True, False, False, True], dtype="boolean"), None),
        ([1.0, 0.0, 0.0, 1.0], None),
        (pd.Categorical([1, 0, 0, 1], categories=[9, 1, 0]), None),
        ([2, 1, 1, 2], 2),
        ([2.0, 1.0, 1.0, 2.0], "2"),
        ([0, 1, 1, 0], 0),
        ([False, True, True, False], False),
        (["lapse", "death", "in force", "lapse"], "lapse"),
        (["lapse", "death", "in force", "surrender"], ["lapse", "surrender"]),
    ],
)
def test_events_may_be_coded_in_any_way(policies, values, event_value):
    rows = hglm.split_time(policies.assign(lapsed=values), event_value=event_value, **OPTIONS)
    assert records(rows) == BY_HAND


@pytest.mark.parametrize("value", [0, 1])
def test_all_rows_may_end_alike(value):
    rows = hglm.split_time({"t": [1, 3], "y": value}, time="t", event="y", breaks=[2])
    assert rows["y"].tolist() == [value, 0, value]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"lapsed": [2, 1, 1, 2]}, {}, "holds 1, 2, not just 0 and 1.*event_value=2"),
        ({"lapsed": ["yes", "no", "no", "yes"]}, {}, "event_value='yes'"),
        ({"lapsed": [1, np.nan, 0, 1]}, {}, "'lapsed' is missing in 1 row"),
        ({}, {"event_value": [1, 3]}, "holds only 0, 1"),
        ({}, {"event_value": []}, "holds only 0, 1"),
        ({}, {"event": None, "event_value": 1}, "needs event="),
        ({"exit": [5, np.nan, 7, np.inf]}, {}, "'exit' is missing or infinite in 2 rows"),
        ({"entry": [0, 2, np.nan, 3]}, {}, r"'entry' is missing .*index 2\)"),
        ({"exit": [5, -0.5, 7, 30]}, {"entry": None}, "'exit' is negative in 1 row"),
        ({"exit": [5, 4, 6, 30]}, {}, r"'exit' is before 'entry' in 1 row \(first at index 2"),
        ({"lapsed": [1, 0, 1, 1]}, {}, "no time at risk in 1 row.* is equal to 'entry'"),
        ({"exit": [0, 4, 7, 30]}, {"entry": None}, "no time at risk in 1 row.* is zero"),
        ({"exit": [0, 4, 7, 30]}, {"breaks": "events"}, "no time at risk"),
        ({"exit": pd.Timestamp("2024-01-01")}, {}, "'exit' must be numeric"),
        ({"exposure": 1, "midpoint": 2}, {}, "already have 'midpoint', 'exposure'"),
        ({}, {"entry": "exit"}, "different columns"),
        ({"lapsed": 0}, {"breaks": "events"}, "needs some events"),
    ],
)
def test_what_cannot_be_known_is_refused(policies, columns, options, message):
    with pytest.raises(DataError, match=message):
        hglm.split_time(policies.assign(**columns), **OPTIONS | options)


@pytest.mark.parametrize(
    "breaks", [5, [], [0], [3, 2], [2, 2], [-1, 2], [1, np.nan], [[1, 2]], "event", "12", None]
)
def test_breaks_must_be_increasing_times(policies, breaks):
    with pytest.raises(DataError, match="breaks= takes a list"):
        hglm.split_time(policies, **OPTIONS | {"breaks": breaks})


def test_a_misspelt_column_is_named(policies):
    with pytest.raises(FormulaError, match="Did you mean 'exit'"):
        hglm.split_time(policies, **OPTIONS | {"time": "exits"})


def test_polars_and_arrow_tables_are_taken(policies):
    polars, arrow = (pytest.importorskip(name) for name in ("polars", "pyarrow"))
    columns = policies.to_dict("list")
    for table in (polars.DataFrame(columns, strict=False), arrow.table(columns)):
        assert records(hglm.split_time(table, **OPTIONS)) == BY_HAND


@pytest.mark.filterwarnings("default")
def test_a_dask_table_is_refused(policies):
    dd = pytest.importorskip("dask.dataframe")
    table = dd.from_pandas(policies.reset_index(drop=True), npartitions=2)
    with pytest.raises(DataError, match="compute"):
        hglm.split_time(table, **OPTIONS)


def test_the_command_splits_a_file_whatever_the_case_of_its_names(policies, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    policies.assign(lapsed=[2, 1, 1, 2]).rename(columns=str.upper).to_csv("in.csv", index=False)
    command = "split in.csv --time exit --event lapsed --event-value 2 --entry entry -o out.csv"
    assert main([*command.split(), "--breaks", "2", "5", "10"]) == 0
    assert records(pd.read_csv("out.csv").rename(columns=str.lower)) == BY_HAND
    assert main([*command.split(), "--breaks", "events"]) == 0
    assert pd.read_csv("out.csv")["exposure"].tolist() == [5, 5, 25]
