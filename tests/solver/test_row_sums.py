"""The sums over rows, against the dense design, in chunks, on threads and in merged cells."""

from dataclasses import replace

import numpy as np
import pytest
from posed import problem_of
from pytest import approx
from scipy import special
from simulate import portfolio

from hglm.families import make_family
from hglm.solver.rows import Response, block, cells, lay_out, shifted
from hglm.solver.rows.layout import _centring, _root_of_kept, _whitening
from hglm.solver.rows.shifted import ShiftedRows

ROWS = portfolio("gamma", n=60, levels=(4, 3)).assign(
    x=lambda d: np.sign(d["x"]) + 0.5, o=lambda d: d["x"] / 5
)
Y, W, OFFSET = (ROWS[name].to_numpy() for name in "ywo")
DESIGN = np.column_stack([np.eye(4)[ROWS["g"]], np.ones(60), ROWS["x"]])
COEF = np.array([0.2, -0.1, 0.4, -0.3, 0.5, 0.25])
MEAN = np.exp(DESIGN @ COEF + OFFSET)
FORMULA = "y ~ x + offset(o) + (1 | g)"


@pytest.fixture(params=["whole", "in chunks", "merged"])
def rows(request, monkeypatch):
    if request.param == "in chunks":
        monkeypatch.setattr(block, "_CHUNK", 7)
        monkeypatch.setattr(block, "_ROWS_PER_THREAD", 20)
    if request.param == "merged":
        monkeypatch.setattr(cells, "_LEAST_ROWS", 60)
    found = lay_out(problem_of(FORMULA, ROWS, family="gamma", weights="w"), 3).rows
    assert (found.column_sums()[1] == 8) == (request.param == "merged")
    return found


GAMMA = Response(make_family("gamma", None, None), np.log(0.7))


def test_the_expansion_for_this_response_and_for_another(rows):
    for y, own in (Y, rows), (Y[::-1], rows.with_response(Y[::-1].copy())):
        found = own.expand(COEF, GAMMA)
        assert found.value == approx(W @ (np.log(y / MEAN) - y / MEAN + 1) / 0.7)
        assert found.gradient == approx(W * (y / MEAN - 1) @ DESIGN / 0.7)
    k = W / 0.7
    at_response = k * np.log(k) - k - special.gammaln(k) - np.log(Y)
    assert rows.normaliser(GAMMA).value == approx(at_response.sum())


def test_volumes_totals_and_sums_by_level(rows):
    assert rows.volumes(COEF, GAMMA) == approx(W @ DESIGN)
    assert rows._totals()[:4] == approx((W.sum(), W @ Y, W @ Y, W @ np.exp(OFFSET)))

    def parts(records):
        return [records.weights * records.y, records.products[0] + records.offset]

    found = rows.sum_by_level(parts, GAMMA, slice(0, 4), [COEF], [])
    assert found == approx(np.array([W * Y, np.log(MEAN)]) @ DESIGN[:, :4])


@pytest.mark.parametrize(
    ("n", "threads", "shares"), [(59, 3, 2), (60, 3, 3), (60, 2, 2), (5, 3, 1)]
)
def test_each_thread_has_enough_rows_to_repay_it(monkeypatch, n, threads, shares):
    monkeypatch.setattr(block, "_ROWS_PER_THREAD", 20)
    own = lay_out(problem_of(FORMULA, ROWS), threads).rows._whole
    chunks = own.sum_chunks(lambda chunks: [list(chunks)], n)
    assert len(chunks) == shares
    assert np.r_[tuple(chunk for share in chunks for chunk in share)].tolist() == list(range(n))


@pytest.mark.parametrize(
    ("y", "settings", "constant"),
    [
        ([-3.0, 1.0], {"link": "log"}, np.log(1e-3 * (2 * 3 + 6) / 8)),
        ([0.0, 0.0], {"family": "poisson"}, np.log(1e-3)),
        ([0.0, 0.0], {"family": "binomial"}, special.logit(1e-6)),
        ([1.0, 1.0], {"family": "binomial"}, -special.logit(1e-6)),
        ([0.5, 1.0], {"family": "binomial"}, np.log(7)),
        ([3.0, 7.0], {"family": "gamma", "link": "inverse"}, 1 / 6),
    ],
)
def test_the_flat_predictor_is_finite_even_where_the_mean_is_on_the_edge(y, settings, constant):
    problem = problem_of("y ~ 1", {"y": [0.5, 1.0], "w": [2, 6]}, weights="w", **settings)
    rows = lay_out(problem.with_data(y=np.array(y)), 1).rows
    assert rows.products_with_flat_predictor(problem.family) == approx([2 * constant])


def test_a_familys_parameter_has_its_unit_from_the_mean_response_and_weight():
    class Recording:
        free = True

        def parameter_unit(self, mean, weight):
            return mean, weight

    rows = lay_out(problem_of(FORMULA, ROWS, weights="w"), 1).rows
    assert rows.parameter_unit(Recording()) == approx((np.average(Y, weights=W), W.mean()))


def test_a_formula_for_the_scale_divides_the_weights():
    problem = problem_of(FORMULA, ROWS, family="gamma", weights="w", dispersion={"scale": "~ h"})
    (column,) = problem.data.dispersion.columns
    rows, response = lay_out(problem, 1).rows, replace(GAMMA, slopes=(0.6,))
    weights = W * np.exp(-0.6 * column)
    assert rows.volumes(COEF, response) == approx(weights @ DESIGN)
    (part,) = rows.by_dispersion_column(COEF, response, "observed")
    assert part.gradient == approx(column * weights * (Y / MEAN - 1) @ DESIGN / 0.7)


def test_a_second_predictor_starts_at_pearsons_scale_and_divides_the_volumes():
    problem = problem_of("y ~ 1", ROWS, family="gamma", weights="w", dispersion="~ (1 | h)")
    rows = lay_out(problem, 1).rows
    mean = np.average(Y, weights=W)
    scale = np.mean(W * (Y / mean - 1) ** 2)
    assert rows.products_with_flat_predictor(problem.family)[3:] == approx(
        60 * np.log([mean, scale])
    )
    coef = np.array([0.3, -0.2, 0.1, 0.5, 0.4])
    weights = W * np.exp(-coef[ROWS["h"]] - 0.4)
    volumes = rows.volumes(coef, Response(problem.family, 0.0))
    assert volumes[:3] == approx(np.bincount(ROWS["h"], weights))


def test_two_predictors_are_steered_by_the_sizes_of_their_own_curvatures():
    problem = problem_of("y ~ 1", ROWS.assign(y=np.floor(Y)), family="poisson", inflation="~ 1")
    layout, response = lay_out(problem, 1), Response(problem.family, 0.0)
    table = problem.family.table(np.floor(Y), np.full(60, 0.8), np.full(60, -0.5), np.ones(60), 2)
    entries, matrix = layout.entries, np.zeros((2, 2))
    curvature = layout.rows.expand(np.array([0.8, -0.5]), response, "expected").curvature
    real = np.minimum(entries.left, entries.right) >= 0
    np.add.at(matrix, (entries.left[real], entries.right[real]), curvature[real])
    assert matrix == approx(np.diag([np.abs(table[2, 0]).sum(), np.abs(table[0, 2]).sum()]))
    (_, zeta) = layout.nearest_beta(layout.rows.products_with_flat_predictor(problem.family))
    counts = np.floor(Y)
    assert zeta == approx(
        problem.family.first_zeta(counts.var() / counts.mean(), np.mean(counts == 0))
    )


@pytest.mark.parametrize("chunk", [8, 2**14])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("sloped", [False, True])
def test_shifted_rows_have_the_gains_and_means_of_their_own_likelihood(
    monkeypatch, chunk, weighted, sloped
):
    monkeypatch.setattr(shifted, "_CHUNK", chunk)
    group, column = ROWS["g"].to_numpy(), ROWS["x"].to_numpy() if sloped else None
    family = make_family("tweedie", None, 1.3)
    rows = ShiftedRows(family, Y, np.log(MEAN), W if weighted else None, 1.4, group, column, 2)
    rng = np.random.default_rng(0)
    shifts, posterior = rng.normal(size=(3, 4)), rng.dirichlet(np.ones(3), 4).T
    means = MEAN * np.exp(shifts[:, group] * (column if sloped else 1))
    precision = 1.4 * (W if weighted else 1)
    gains = precision * (Y * (means**-0.3 - MEAN**-0.3) / -0.3 - (means**0.7 - MEAN**0.7) / 0.7)
    scores = precision * (Y - means) * means**-0.3
    assert rows.gains(shifts) == approx(gains @ np.eye(4)[group])
    expected = (posterior[:, group] * np.array([gains, scores])).sum(axis=1)
    assert rows.means(shifts, posterior, True) == approx(expected)
    at_zero = precision * MEAN**-0.3 * np.array([Y - MEAN, 0.3 * Y + 0.7 * MEAN])
    assert rows.sums(4) == approx(at_zero @ np.eye(4)[group])


def test_sites_are_the_distinct_rows_of_z():
    problem = problem_of("y ~ (1 | g) + (0 + x | h)", ROWS)
    sites = lay_out(problem, 1).rows.sites(2)
    assert sites.count == len(ROWS.drop_duplicates(["g", "h", "x"]))
    assert sites.columns[:, sites.of_rows].tolist() == [ROWS["g"].tolist(), list(ROWS["h"] + 4)]
    ones, slopes = sites.values[:, sites.of_rows]
    assert (ones == 1).all()
    assert slopes == approx(problem.data.slots[1][0].values)


def test_each_predictors_columns_are_centred_after_its_own_constant():
    x = np.array([1.0, 2.0, 6.0])
    columns = np.array([x, 0 * x, 0 * x + 2, x + 7, 0 * x + 5, 0 * x + 1, 2 * x])
    second = np.arange(7) > 4
    change, vanishing = _centring(columns @ columns.T, columns.min(1), columns.max(1), second)
    assert change @ columns == approx(columns - np.array([0, 0, 0, 10, 5, 0, 6])[:, None])
    assert np.flatnonzero(vanishing).tolist() == [4]


def test_an_aliased_column_is_passed_over_in_a_root_and_in_whitening():
    a, b, c, d = np.random.default_rng(0).normal(size=(4, 9))
    columns = np.array([3 * a, b, a - 2 * b + 1e-7 * d, 0 * a, c / 5])
    gram, kept = columns @ columns.T, np.ix_([0, 1, 4], [0, 1, 4])
    root = _root_of_kept(gram)
    assert root[kept] == approx(np.linalg.cholesky(gram[kept]))
    assert not root[:, 2:4].any()
    change, lost = _whitening(gram, np.array([True, True, True, False, True]))
    assert (change @ gram @ change.T)[kept] == approx(np.eye(3), abs=1e-12)
    assert np.flatnonzero(lost).tolist() == [2]


def test_an_alias_is_scaled_so_that_a_thousandth_of_its_spread_is_a_departure():
    layout = lay_out(problem_of("y ~ w + I(3 * w)", ROWS), 1)
    assert layout.aliases[0] == approx(np.array([0, -3, 1]) / (3e-3 * np.abs(W - W.mean()).max()))
    assert lay_out(problem_of("y ~ w", ROWS), 1).aliases is None
    signed = ROWS.assign(minus=-4.0, below=-W)
    assert lay_out(problem_of("y ~ 0 + minus + below", signed), 1).column_ranges == approx([4, 4])


def test_a_held_coefficient_joins_the_offset():
    problem = problem_of(FORMULA, ROWS, family="gamma", weights="w")
    layout = lay_out(replace(problem, known_beta=np.array([np.nan, 0.25])), 1)
    assert (layout.kept.tolist(), layout.aliases) == ([True, False], None)
    found = layout.rows.expand(COEF[:5], GAMMA).gradient
    assert found == approx(W * (Y / MEAN - 1) @ DESIGN[:, :5] / 0.7)
