"""Every method of a fit gives an answer, or is refused at a known limit."""

import inspect

from .agreement import assert_close, noise
from .registry import invariant


def call_each(trial, calls):
    """Call methods of the fit, each given as its name and then its arguments."""
    for name, *arguments in calls:
        with trial.step(name):
            getattr(trial.fit, name)(*arguments)


@invariant(share=0.3, even_if_unsound=True)
def properties_can_be_read(trial):
    for name, _ in inspect.getmembers(type(trial.fit), inspect.isdatadescriptor):
        if not name.startswith("_"):
            with trial.step(name):
                getattr(trial.fit, name)


@invariant(share=0.2, even_if_unsound=True)
def tests_and_tables_can_be_made(trial):
    calls = [
        ("anova", 2),
        ("conf_int",),
        ("wald_test_terms",),
        ("wald_test", "f"),
        ("f_test", "f"),
        ("t_test", "f[T.f001] = f[T.f002]"),
        ("dispersions",),
    ]
    call_each(trial, calls if trial.case.has("no_groups") else [*calls, ("bonus_malus", "g")])


@invariant(share=0.2, unless={"restrict"})  # A held difference has no test.
def pairs_of_levels_can_be_compared(trial):
    scale = "response" if trial.case.has("log_link", "logit_link") else "link"
    pairs = trial.fit.pairwise("h", "f", scale=scale, adjust="holm")
    assert pairs.notna().all(axis=None)


@invariant(share=0.3)
def every_row_has_residuals(trial):
    for kind in ("deviance", "pearson", "quantile"):
        with trial.step(kind):
            assert trial.fit.residuals(kind).notna().all()


@invariant()
def leverages_add_up_to_the_effective_degrees_of_freedom(trial):
    tolerance = 0.05 if noise(trial.fit) > 1 else 0.01
    assert_close(trial.fit.leverages.sum(), trial.fit.effective_df, tolerance)


@invariant(share=0.04)
def checks_by_simulation_run(trial):
    trial.in_turn(trial.fit.check_zeros, trial.fit.check_dispersion)(n=2)


@invariant(share=0.04, even_if_unsound=True)
def reports_can_be_exported(trial):
    for kind in ("csv", "json", "md", "tex", "xlsx"):
        with trial.step(kind):
            trial.fit.export(trial.folder / f"report.{kind}")
    for kind in ("html", "xlsx"):
        with trial.step(f"tariff as {kind}"):
            trial.fit.tariff().export(trial.folder / f"tariff.{kind}")


@invariant(share=0.015, unless={"no_groups"})
def plots_can_be_drawn(trial):
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")
    with trial.step("html"):
        trial.fit.export(trial.folder / "report.html", held_out=trial.case.later)
    calls = [
        ("plot_checks",),
        ("plot_effects", "g"),
        ("plot_credibility", "g"),
        ("plot_actual_expected", trial.data, "age"),
        ("plot_double_lift", trial.fit, trial.data),
    ]
    if "g" not in trial.fit.boundary:  # With a λ of zero there is no distribution to draw.
        calls.append(("plot_distribution", "g"))
    if trial.case.has("matern"):
        calls.append(("plot_map",))
    call_each(trial, calls)
    pyplot.close("all")
