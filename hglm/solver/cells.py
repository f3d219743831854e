"""Merging rows that share all their predictors into tariff cells, which is exact for a GLM."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.solver.problem import Problem

# Merging repays its cost only on many rows, and only if it removes a good share of them.
_LEAST_ROWS = 20_000
_MOST_LEFT = 0.6
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def merge_cells(problem: Problem) -> Problem:
    """Give the same problem on fewer rows, if that is possible and pays."""
    n = len(problem.y)
    if n < _LEAST_ROWS or problem.dispersion or problem.parts or problem.records:
        return problem
    if not problem.family.exponential:
        return problem
    vectors = [x for term in problem.terms for s in term.slots for x in (s.codes, s.values)]
    vectors += [x for block in problem.fixed.coded for x in (block.codes, block.values)]
    keys = [x for x in (*vectors, *problem.fixed.dense, problem.offset) if x is not None]
    # Among 8 √n rows, cells of k rows give about 32 (k − 1) repeats.
    sample = np.unique(np.random.default_rng(0).integers(0, n, 8 * int(n**0.5)))
    if len(sample) - len(np.unique(_hash([key[sample] for key in keys], len(sample)))) < 20:
        return problem
    cell, distinct = pd.factorize(_hash(keys, n))
    if len(distinct) > _MOST_LEFT * n:
        return problem
    member = np.empty(len(distinct), dtype=int)
    member[cell] = np.arange(n)
    if not all((key[member][cell] == key).all() for key in keys):
        return problem

    taken = {id(x): x[member] for x in (*vectors, problem.offset) if x is not None}
    terms = tuple(
        replace(
            term,
            slots=tuple(
                replace(s, codes=taken[id(s.codes)], values=taken.get(id(s.values)))
                for s in term.slots
            ),
        )
        for term in problem.terms
    )
    w = np.ones(n) if problem.weights is None else problem.weights
    weights = np.bincount(cell, w)
    return replace(
        problem,
        y=np.bincount(cell, w * problem.y) / weights,
        weights=weights,
        offset=taken.get(id(problem.offset)),
        fixed=problem.fixed.take(member),
        terms=terms,
        records=(problem.y, problem.weights, cell),
    )


def _hash(keys: list[Floats], n: int) -> Ints:
    out = np.zeros(n, dtype=np.uint64)
    for key in keys:
        out += key.view(np.uint64) if key.dtype == float else key.astype(np.uint64)
        out *= _MIXER
        out ^= out >> np.uint64(29)
    return out
