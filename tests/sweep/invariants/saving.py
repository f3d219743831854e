"""A model that is saved or pickled answers as it did."""

import pickle

import hglm

from .agreement import assert_close
from .registry import invariant


def saved_and_loaded(trial, model, **options):
    path = trial.folder / "saved.json"
    model.save(path, **options)
    return hglm.load(path)


@invariant(share=0.4, even_if_unsound=True)
def a_loaded_model_answers_alike(trial):
    loaded = saved_and_loaded(trial, trial.fit, intervals=True)
    assert loaded.plan.equals(trial.fit.plan)
    assert str(loaded.summary()) == str(trial.fit.summary())
    rows, trials = trial.new_rows, trial.case.trials
    for effects in ("credibility", "mode"):
        assert_close(loaded.predict(rows, effects), trial.fit.predict(rows, effects), 1e-12)
    questions = {
        "population": lambda fit: fit.predict(rows, "population"),
        "other": lambda fit: fit.predict(
            rows, which="cumulative" if trial.case.has("ordinal") else "dispersion"
        ),
        "confidence interval": lambda fit: fit.predict_interval(rows),
        "prediction interval": lambda fit: fit.predict_interval(rows[:3], "prediction", **trials),
        "total": lambda fit: fit.predict_total(trial.data[:50], **trials),
        "relativities": lambda fit: fit.relativities("f" if trial.case.has("no_groups") else "g"),
        "tariff": lambda fit: fit.tariff().table.select_dtypes("number"),
        "marginal means": lambda fit: fit.marginal_means("f"),
        "anova": lambda fit: fit.anova(),
        "criteria": lambda fit: [fit.aic, fit.bic, fit.conditional_aic, fit.balance, *fit.pvalues],
    }
    for name in list(questions)[trial.in_turn(0, 1) :: 2]:
        with trial.step(name):
            assert_close(questions[name](loaded), questions[name](trial.fit), 1e-6, 1e-12)


@invariant(share=0.6, even_if_unsound=True)
def a_pickled_model_predicts_alike(trial):
    copy = pickle.loads(pickle.dumps(trial.fit))
    assert_close(copy.predict(trial.new_rows), trial.fit.predict(trial.new_rows))
