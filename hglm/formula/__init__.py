"""Formulas and design matrices. No other part of the library imports formulaic."""

from hglm.formula.build import build_design
from hglm.formula.design import Design, DesignSpec
from hglm.formula.groups import GroupRows, GroupSpec
from hglm.formula.matrix import MatrixSpec
from hglm.formula.parse import ParsedFormula, RandomTerm, parse, without_random_terms

__all__ = [
    "Design",
    "DesignSpec",
    "GroupRows",
    "GroupSpec",
    "MatrixSpec",
    "ParsedFormula",
    "RandomTerm",
    "build_design",
    "parse",
    "without_random_terms",
]
