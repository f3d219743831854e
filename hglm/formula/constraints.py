"""Linear hypotheses about named coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from hglm._typing import Floats
from hglm.errors import FormulaError
from hglm.formula.frame import suggestion


def constraints(hypothesis: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Read R and r of R β = r, from text such as "a = b, c = 0", a matrix, or a pair (R, r)."""
    if isinstance(hypothesis, str) and hypothesis in names:
        hypothesis = f"`{hypothesis}`"
    try:
        if isinstance(hypothesis, pd.DataFrame):
            _ = [names.index(name) for name in hypothesis.columns]
            hypothesis = hypothesis.reindex(columns=list(names), fill_value=0).to_numpy(float)
        found = LinearConstraints.from_spec(hypothesis, variable_names=list(names))
    except KeyError as error:
        name = str(error.args[0])
        raise FormulaError(
            f"No coefficient is named {name!r}.{suggestion(name, list(names))}"
        ) from None
    except (FormulaicError, RuntimeError, SyntaxError, TypeError, ValueError) as error:
        raise FormulaError(
            f"The hypothesis cannot be read: {str(error).splitlines()[0]} A name with a colon or "
            "spaces goes in backticks."
        ) from None
    return np.asarray(found.constraint_matrix, float), np.asarray(found.constraint_values, float)
