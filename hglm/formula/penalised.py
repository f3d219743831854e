"""What the library knows of a penalised term: a basis, and a penalty on its coefficients.

As elsewhere in a formula, a plan reads the call, and learns from the rows what builds the columns.
A new kind of term subclasses both, and names its plan in `matrix.PENALISED_PLANS`.
"""

import ast
import numbers
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.errors import FormulaError
from hglm.formula.expression import Expression, bind, syntax_tree
from hglm.formula.factors import FormulaFactor, learn_factor
from hglm.formula.frame import Frame
from hglm.formula.ranks import Reduce

#: An expression's text, and whether that is a bare name.
Argument = tuple[str, bool]
#: The sign of a monotone curve's slope, by the value of shape=.
DIRECTIONS = {"increasing": 1, "decreasing": -1}
_QUOTED_NAME = re.compile(r"""\bQ\(('[^'`]*'|"[^"`]*")\)""")


class Axis(NamedTuple):
    """The values of a number at which a term is tabulated, and what it does `beyond` them."""

    points: Floats
    beyond: str


class PenalisedTerm(ABC):
    """Some fixed columns, whose coefficients are shrunk by an amount that the fit chooses.

    In the methods, `factors` are all those of the matrix, and `values` has each one's codes or
    columns.

    Attributes
    ----------
    term : str
        Its label, such as ``s(age, by=sex)``.
    curves : tuple of str
        The labels of its parts, which are equally wide. Each has its own λ and its own test.
    """

    term: str
    curves: tuple[str, ...]
    #: Whether it has an effect for each band or level, all of which are shrunk towards zero.
    is_table: ClassVar[bool] = False

    @property
    @abstractmethod
    def factors(self) -> list[int]:
        """The numbers of the factors in use, in the order of its table's axes."""

    @property
    @abstractmethod
    def roughness(self) -> Floats:
        """The penalty on one curve, as a (components, width) array.

        Each component has its own λ, and a row is its diagonal: the basis makes them all diagonal.
        """

    @abstractmethod
    def tabulate(self, values: Sequence[Any]) -> tuple[Ints, Floats]:
        """Give each row's number among the distinct rows, and the columns at those."""

    def constraints(self, factors: Sequence[FormulaFactor]) -> Floats:
        """Give, as rows, the combinations of a curve's coefficients that may not be negative."""
        return np.zeros((0, self.width))

    def axes(self, numbers_of: Callable[[int], Floats]) -> dict[int, Axis]:
        """Give the axis of each numeric factor along which its table is interpolated.

        A factor with levels needs none, and a number with none multiplies the table. `numbers_of`
        gives the further values of a factor at which the user would like the table to be exact.
        """
        return {}

    def fits(self, factors: Sequence[FormulaFactor]) -> bool:
        """Tell whether these can be its factors, which a saved file must show."""
        return True

    @property
    def empty_levels(self) -> dict[int, Bools]:
        """By factor, the levels for missing or unseen values that no fitted row had."""
        return {}

    @property
    def can_widen(self) -> bool:
        """Whether a larger k would give it more columns."""
        return True

    @property
    def options(self) -> tuple[Any, ...]:
        """What two terms with one label must share to be the same model."""
        return (self.width,)

    @property
    def width(self) -> int:
        """The number of columns of each curve."""
        return self.roughness.shape[1]

    @property
    def n_columns(self) -> int:
        """The number of all its columns."""
        return len(self.curves) * self.width

    @property
    def n_components(self) -> int:
        """The number of all its λ."""
        return len(self.curves) * len(self.roughness)

    @property
    def names(self) -> list[str]:
        """The names of all its columns."""
        return [f"{curve}[{j + 1}]" for curve in self.curves for j in range(self.width)]

    @property
    def penalised(self) -> Bools:
        """Which of those have a penalty."""
        return np.tile(self.roughness.any(axis=0), len(self.curves))


class PenalisedPlan(ABC):
    """A call in a formula that makes a `PenalisedTerm`, before it has seen any rows.

    Attributes
    ----------
    name : str
        That of the function.
    arguments : tuple of Argument
        Each gets a factor of its own, unless the plan has a `sharing`.
    by : Argument or None
        A factor that also becomes an ordinary term, because the curves are centred.
    has_missing_level : bool
        Whether the term itself gives a missing argument a level, whatever `missing=` says. Such
        rows then reach `learn_argument`, which sets the expression's `if_missing`, and the formula
        gains no term to mark them.
    """

    name: str
    arguments: tuple[Argument, ...]
    by: Argument | None
    has_missing_level: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def read(cls, text: str, context: Mapping[str, Any]) -> "PenalisedPlan":
        """Read and check a call."""

    @abstractmethod
    def learn(
        self,
        factors: Sequence[FormulaFactor],
        own: Sequence[int],
        context: Mapping[str, Any],
        reduce: Reduce,
        volumes_of: Callable[[int], Floats],
    ) -> PenalisedTerm:
        """Learn the basis.

        `own` numbers the arguments and `by` among the factors. For the number of a factor with
        levels, `volumes_of` gives the volume of each over all rows.
        """

    @property
    def sharing(self) -> Hashable:
        """What other plans have too, if they learn an argument alike and can share its factor."""
        return self.term

    def learn_argument(
        self, expression: Expression, frame: Frame, context: Mapping[str, Any], reduce: Reduce
    ) -> tuple[FormulaFactor, Any]:
        """Learn an argument's factor, and give its values on the same rows."""
        return learn_factor(expression, frame, context, reduce)

    def at_most(self, width: int) -> "PenalisedPlan":
        """Give each curve no more columns than these, if the user has left their number open."""
        return self

    @property
    def term(self) -> str:
        """The label: the call without its options, but for `by`."""
        by = [f"by={self.by[0]}"] if self.by else []
        return f"{self.name}({', '.join([*(text for text, _ in self.arguments), *by])})"


def read_argument(node: ast.expr) -> Argument:
    """Read a column's name, quoted or not, or an expression."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and len(node.args) == 1:
        return str(getattr(node.args[0], "value", "")), True
    return ast.unparse(node), isinstance(node, ast.Name)


def read_call(
    text: str, known: Sequence[str], context: Mapping[str, Any]
) -> tuple[tuple[Argument, ...], dict[str, Any]]:
    """Give the arguments of a call, and the values of its options, which must be `known`."""
    call = syntax_tree(text).body
    assert isinstance(call, ast.Call)
    for key in (keyword.arg for keyword in call.keywords if keyword.arg not in known):
        name = ast.unparse(call.func)
        raise FormulaError(f"{name}() has no option {key}=; it has {', '.join(known)}.")
    options = {str(x.arg): read_constant(x.value, context) for x in call.keywords}
    arguments = (read_argument(node) for node in call.args)
    return tuple(
        (x if is_bare else _with_backticks(x), is_bare) for x, is_bare in arguments
    ), options


def _with_backticks(text: str) -> str:
    """Write names as the user did, where `syntax_tree` made calls of Q."""
    return _QUOTED_NAME.sub(lambda found: f"`{ast.literal_eval(found[1])}`", text)


def read_constant(node: ast.expr, context: Mapping[str, Any]) -> Any:
    """Evaluate an option, which may name the user's constants but no column."""
    return bind(ast.unparse(node), Frame({}), context).evaluate(Frame({}), context)


def read_count(value: Any, what: str, most: int) -> int:
    """Check a number of bands, levels or columns."""
    if not (isinstance(value, numbers.Integral) and 2 <= int(value) <= most):
        raise FormulaError(f"{what} must be a whole number from 2 to {most:,}.")
    return int(value)
