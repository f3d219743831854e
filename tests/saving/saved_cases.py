"""Models of every kind to save, and the rows to predict with them."""

import datetime
import decimal
import json
from pathlib import Path

import numpy as np
import pandas as pd
from simulate import portfolio

import hglm
from hglm import credibility
from hglm.saving.envelope import checksum

SAVED = Path(__file__).parents[1] / "saved"
DATA = portfolio("gamma", n=120, levels=(12, 4)).assign(
    k=lambda d: (d["y"] * d["w"]).round(),
    hit=lambda d: (d["y"] > 1) * 1,
    band=lambda d: pd.cut(d["x"], [-9, 0, 9]),
    grade=lambda d: pd.Categorical(d["f"], ["c", "b", "a"], ordered=True),
    day=lambda d: pd.Timestamp("2024-01-01") + pd.to_timedelta(d["h"], "D"),
)
X = DATA[["x", "w"]].assign(one=1.0)
TERMS = {"g": (DATA["g"], X[["one", "x"]]), "z": pd.get_dummies(DATA["h"]) * 0.5}
RING = np.roll(np.eye(12), 1, axis=0) + np.roll(np.eye(12), -1, axis=0)
MONTHS = pd.date_range("2021", periods=12, freq="MS", tz="Europe/Zurich")

LABELS = {
    "text": [f"é {k}" for k in range(12)],
    "floats": np.arange(12) / 7,
    "long ids": np.arange(12) + 2**62,
    "unsigned": np.arange(12, dtype=np.uint64) + np.uint64(2**63),
    "flags": np.arange(12) > 5,
    "times": MONTHS.tz_localize(None),
    "zoned times": MONTHS,
    "dates": MONTHS.date,
    "periods": pd.period_range("2021", periods=12, freq="Q"),
    "decimals": [decimal.Decimal(k) / 4 for k in range(12)],
    "bands": pd.cut(np.arange(12), 4),
    "bands of times": pd.cut(MONTHS.tz_localize(None), 4),
    "bands of zoned times": pd.cut(MONTHS, 4),
    "float32": np.arange(12, dtype=np.float32) / 7,
    "seconds": MONTHS.as_unit("s"),
    "bands in dateutil's zone": pd.cut(MONTHS.tz_convert("dateutil/Europe/Zurich"), 4),
    "bands at an offset": pd.cut(MONTHS.tz_convert("+05:30"), 4),
    "durations": pd.to_timedelta(range(12), "D"),
    "bands of durations": pd.cut(pd.to_timedelta(range(12), "D"), 4),
    "times of day": [datetime.time(k, 30) for k in range(12)],
    "bytes": [bytes([k + 200]) for k in range(12)],
}
CONTEXT = {"c": 2, "knots": [-0.5, 0.5], "rates": {"a": 1.0, "b": 3, "c": 2.5}, "v": np.arange(4.0)}
EXPRESSIONS = [
    "bs(x, knots=knots, degree=2, include_intercept=True) - 1",
    "bs(x, 5) + cr(w, df=3, constraints='center')",
    "cc(x, df=4) - 1",
    "poly(x, c + 1) + poly(w, 2, raw=True)",
    "I(poly(x, 2)[:, 1]) + scale(poly(w, 2))",
    "center(x) + standardize(w) + scale(g, center=3, scale=False)",
    "I(f.map(rates) * x) + I(v[h.astype(int)] ** 2)",
    "I(2 ** w / 10**3) + I(w ** (1 / 3)) + I(np.power(w, x)) + I(x * 10**20 / 10**20)",
    "np.where(f == 'a', x, 0) + np.clip(x, -1, c) + I((x > 0) * w) + round(w / 3, 1)",
    "C(np.digitize(x, knots)) + I(f.isin(['a', 'b']) * x) + x.between(0, 1)",
    "C(f.str.upper().str[0] + '_' + h.astype(int).astype(str))",
    "C(f, contr.treatment(base='b')) + C(h, Poly) + C(hit, [[1], [-1]])",
    "C(f, levels=['c', 'a', 'b']):x + w.map(np.log) + offset(log(w))",
    "I(grade >= 'b') + I(g % 3) + I(g // 5) + bs(x, df=4, lower_bound=x.min() - 1)",
]


def with_labels(labels):
    return DATA.assign(g=pd.Series(labels).iloc[DATA["g"]].set_axis(DATA.index))


def _fit(formula, **options):
    return lambda: hglm.fit(formula, DATA, **options)


MODELS = {
    "slopes": _fit("y ~ bs(x, df=4) + C(f, contr.sum) + band + (x | g) + (1 | day/f)"),
    "curves": _fit("y ~ cr(x, df=3) + poly(w, 2):f + scale(g) + (1 + x || g)", family="gamma"),
    "tables": _fit("y ~ curve(x, bands=6) + curve(grade) + pair(w, f, bands=4) + pair(C(h), hit)"),
    "discovered": lambda: hglm.discover("y ~ .", DATA[["y", "x", "f", "day"]].round({"x": 0})),
    "aliased": _fit("k ~ x + I(c * x) + C(h) * f + (1 | g)", family="poisson", context={"c": 2}),
    "dispersions": _fit(
        "y ~ x + (1 | g)", family="tweedie", dispersion={"scale": "~ x", "g": "~ scale(g)"}
    ),
    "ordered": _fit(
        "k ~ (1 | g) + (1 | h)",
        family="negative_binomial",
        exposure="w",
        random={"g": hglm.RandomWalk(2), "h": hglm.AR1()},
    ),
    "map": _fit("y ~ 0 + (1 | g)", random=hglm.CAR(pd.DataFrame(RING))),
    "binomial": _fit("cbind(k, w) ~ x + (1 | g) + offset(x / 2)", family="binomial"),
    "quasi": _fit("k ~ x + (1 | g)", family="quasipoisson", fixed={"g": 0}),
    "own variance": _fit("y ~ x", family=hglm.Quasi(np.square)),
    "updated": lambda: hglm.fit("k ~ (1 | g)", DATA[DATA["g"] > 2], family="poisson").update(DATA),
    "arrays": lambda: hglm.HGLM(DATA["y"], X, TERMS).fit(),
    "straub": lambda: credibility.buhlmann_straub("y ~ (1 | g)", DATA, weights="w"),
    "hierarchical": lambda: credibility.hierarchical("y ~ (1 | h/g)", DATA, weights="w"),
    "additive": lambda: credibility.additive("y ~ (1 | h) + (1 | g)", DATA),
    "multiplicative": lambda: credibility.multiplicative("y ~ (1 | h) + (1 | g)", DATA),
    "regression": lambda: credibility.regression("y ~ x + (x | g)", DATA, weights="w"),
    "glm": lambda: credibility.glm("y ~ f + (1 | g)", DATA, weights="w", power=2),
    "exact": lambda: credibility.exact(
        "k ~ (1 | g)", DATA, family="poisson", prior_mean=4, prior_weight=2
    ),
    "entropic": lambda: credibility.entropic("y ~ x", DATA, family="gamma", draws=400),
}


def rows_for(name):
    return (X, TERMS) if name == "arrays" else DATA


def what_it_gave(path):
    """Give what a kept file gave when it was saved, and the rows that it was given."""
    then = json.loads((SAVED / f"{path.name.split('.')[0]}.gave.json").read_text())
    rows = pd.DataFrame(then["rows"]).assign(
        band=lambda d: pd.cut(d["x"], [-9, 0, 9]), day=lambda d: pd.to_datetime(d["day"])
    )
    return then, rows


def load_content(content, path):
    """Load an edited file, with its checksum made good."""
    path.write_text(json.dumps(content | {"checksum": checksum(content["model"])}))
    return hglm.load(path)
