"""Saved models: round trips, files of earlier releases, and files that must be refused."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from saved_cases import SAVED, what_it_gave
from simulate import options, portfolio

import hglm
from hglm import credibility, errors
from hglm.saving.envelope import checksum

DATA = portfolio("gamma").assign(
    k=lambda d: (d["y"] * d["w"]).round(),
    band=lambda d: pd.cut(d["x"], [-9, 0, 9]),
    day=lambda d: pd.Timestamp("2024-01-01") + pd.to_timedelta(d["h"], "D"),
)
RICH = "y ~ bs(x, df=4) + C(f, contr.sum) + poly(w, 2):band + scale(g) + (1 | day/f) + (x | g)"
STRUCTURES = {"g": hglm.RandomWalk(2), "h": hglm.AR1()}
MODELS = {
    "rich": lambda: hglm.fit(RICH, DATA, **options("gamma")),
    "dispersion": lambda: hglm.fit(
        "y ~ x + (1 | g)", DATA, family="tweedie", dispersion="~ scale(x)"
    ),
    "structures": lambda: hglm.fit(
        "k ~ (1 | g) + (1 | h)", DATA, family="negative_binomial", exposure="w", random=STRUCTURES
    ),
    "own_variance": lambda: hglm.fit(
        "y ~ I(x - c) + (1 | g)", DATA, family=hglm.Quasi(np.square), context={"c": 2}
    ),
    "hierarchical": lambda: credibility.hierarchical("y ~ (1 | h/g)", DATA, weights="w"),
    "regression": lambda: credibility.regression("y ~ x + (x | g)", DATA, weights="w"),
    "glm": lambda: credibility.glm("y ~ f + (1 | g)", DATA, weights="w", power=2),
    "exact": lambda: credibility.exact(
        "k ~ (1 | g)", DATA, family="poisson", prior_mean=4, prior_weight=2
    ),
    "entropic": lambda: credibility.entropic("y ~ x", DATA, draws=800, **options("gamma")),
}
KEPT = sorted([*SAVED.glob("*.model.json"), *SAVED.glob("*.xlsx")])


@pytest.mark.parametrize("name", MODELS)
def test_a_round_trip_changes_nothing(name, tmp_path):
    fit = MODELS[name]()
    fit.save(tmp_path / "model.json", intervals=True)
    for back in (hglm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert str(back.summary()) == str(fit.summary())
        assert back.predict(DATA).equals(fit.predict(DATA))
        assert back.tariff().table.equals(fit.tariff().table)
        if hasattr(fit, "predict_interval"):
            assert_allclose(back.predict_interval(DATA), fit.predict_interval(DATA))


@pytest.mark.parametrize("path", KEPT, ids=lambda path: path.name)
def test_files_of_earlier_releases_open_whole(path):
    """These files are never written again. Beside each is what it gave when it was saved."""
    then, rows = what_it_gave(path)
    model = hglm.load(path)
    assert_allclose(model.predict(rows), then["predictions"], rtol=1e-10)
    if not isinstance(model, hglm.Tariff):
        assert model.params.to_dict() == then["params"]
    if "intervals" in then:
        assert_allclose(model.predict_interval(rows), then["intervals"], rtol=1e-7)
        assert_allclose(model.pvalues, then["pvalues"], rtol=1e-7)
    if "by_peril" in then:
        assert_frame_equal(model.predict(rows, by_peril=True), pd.DataFrame(then["by_peril"]))
        assert model.changes == then["changes"]
    if "evidence" in then:
        assert list(model.evidence.index) == then["evidence"]
    assert len(model.summary().tables) > 1


def test_no_rows_are_saved(tmp_path):
    sizes = []
    for n in (300, 30_000):
        hglm.fit("y ~ x + (1 | g) + (1 | h)", portfolio("gaussian", n=n)).save(
            tmp_path / "model.json"
        )
        sizes.append((tmp_path / "model.json").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]
    with pytest.raises(errors.ModelError, match="fitted rows"):
        hglm.load(tmp_path / "model.json").residuals()


def test_functions_of_ones_own_are_passed_again(tmp_path):
    context = {"double": lambda x: 2 * x}
    fit = hglm.fit("y ~ double(x)", DATA, context=context)
    fit.save(tmp_path / "model.json")
    with pytest.raises(errors.FileError, match="double"):
        hglm.load(tmp_path / "model.json")
    assert (
        hglm.load(tmp_path / "model.json", context=context).predict(DATA).equals(fit.predict(DATA))
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    hglm.fit("y ~ log(w) + f + (1 | g)", DATA).save(
        path := tmp_path_factory.mktemp("saved") / "model.json"
    )
    return path.read_text()


def load_text(text, folder, sign=False):
    if sign:
        content = json.loads(text)
        text = json.dumps(content | {"checksum": checksum(content["model"])})
    (folder / "edited.json").write_text(text)
    return hglm.load(folder / "edited.json")


@pytest.mark.parametrize(
    "code",
    [
        "open('made', 'w')",
        "__import__('os')",
        "np.save('made', _0)",
        "_0.to_csv('made')",
        "_0.__class__",
        "(lambda: _0)()",
        "[x for x in _0]",
        "_0 + 9**9**9",
    ],
)
def test_only_listed_functions_can_run(code, saved, tmp_path):
    with pytest.raises(errors.FileError, match="may not run"):
        load_text(saved.replace("log(_0)", code), tmp_path, sign=True)


def test_newer_and_foreign_files(saved, tmp_path):
    with pytest.raises(errors.FileError, match="newer release"):
        load_text(saved.replace('"version": 3', '"version": 4'), tmp_path)
    with pytest.raises(errors.FileError, match="damaged"):
        load_text(saved.replace('"normal"', '"Popen"'), tmp_path, sign=True)
    for text in ("[]", "[" * 100_000, ""):
        with pytest.raises(errors.FileError, match="not a"):
            load_text(text, tmp_path)


def test_any_damage_is_noticed(saved, tmp_path):
    rng, whole = np.random.default_rng(0), load_text(saved, tmp_path).predict(DATA)
    for at in rng.integers(0, len(saved), 300):
        text = (
            saved[:at]
            + rng.choice(["", "7", '"', "x", "}"])
            + saved[at + rng.choice([1, 9, 10**6]) :]
        )
        try:
            assert load_text(text, tmp_path).predict(DATA).equals(whole)
        except errors.FileError:
            continue
