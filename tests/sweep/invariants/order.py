"""The order and names of rows, levels and terms do not matter, nor do rows that say nothing."""

import numpy as np
import pandas as pd

from .agreement import assert_close, assert_same_fit, noise
from .registry import invariant


@invariant(share=0.15)
def rows_and_terms_can_come_in_any_order(trial):
    fit, case = trial.fit, trial.case
    data = trial.data.sample(frac=1, random_state=case.seed)
    terms = [*case.fixed_terms, *case.random_terms.values()]
    other = trial.refit(data.set_axis([0] * len(data)), case.formula_of(terms[::-1]))
    assert_same_fit(trial, other, data)
    assert_close(other.llf_restricted, fit.llf_restricted, 0, 0.02 * noise(fit) + 6 * fit.llf_error)


def reversed_label(label):
    return f"{label[:-3]}{999 - int(label[-3:])}"


# The renaming takes no missing label.
@invariant(share=0.15, unless={"missing_level"})
def random_levels_can_be_renamed(trial):
    groups = trial.data.filter(["g", "g2", "sub", "place"])
    data = trial.data.assign(**groups.map(reversed_label))
    other = trial.refit(data, **trial.case.keywords(reversed_label))
    assert_same_fit(trial, other, data)
    if not trial.case.has("no_groups"):
        ours = trial.fit.random_effects["g"]["se"]
        theirs = other.random_effects["g"]["se"]
        assert_close(np.sort(theirs, axis=0), np.sort(ours, axis=0), 0.02 * noise(other), 0.005)


# The list of levels takes no missing label.
@invariant(share=0.2, unless={"missing_level"})
def any_level_can_be_the_base(trial):
    case = trial.case
    # What is held is relative to the base levels, so another base would make another model.
    if case.has("restrict") and case.has("interaction"):
        return
    if case.has("held_lambda") and "h | g" in case.formula:
        return
    data = trial.data.copy()
    for name in ["h"] if case.has("restrict") else ["f", "h"]:
        data[name] = pd.Categorical(data[name], sorted(set(data[name]), reverse=True))
    # In an interaction, the coefficient of x is its slope at the base level.
    assert_same_fit(trial, trial.refit(data), data, t_value=not case.has("interaction"))


def assert_rows_are_ignored(trial, **values):
    idle = trial.case.later.assign(g="g_idle", age=lambda rows: rows["age"] + 5, **values)
    assert_same_fit(trial, trial.refit(pd.concat([idle, trial.data])), trial.data)


@invariant(share=0.1)
def rows_with_no_response_are_ignored(trial):
    assert_rows_are_ignored(trial, y=np.nan)


@invariant({"weights"}, share=0.3)
def rows_with_no_weight_are_ignored(trial):
    assert_rows_are_ignored(trial, w=0.0)
