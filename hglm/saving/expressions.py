"""Checking a saved expression: what it may run, what that can cost, and what it has learnt."""

import ast
import re
from dataclasses import replace
from typing import Any

from hglm.formula import safety
from hglm.formula.expression import Expression, calls
from hglm.formula.factors import MOST_COLUMNS
from hglm.saving import extents, states
from hglm.saving.codec import Scope, need
from hglm.saving.extents import LABEL_CHARACTERS, OBJECT_BITS, Extent, Shape, Unbounded, limit

#: Stands in a scope for a function of the user's, which is trusted.
OWN = object()

# Rounding computes 10 to this power. No float has a decimal exponent so large.
_MOST_DIGITS = 400
# The largest float, as a whole number, has this many bits.
_FLOAT_BITS = 1_024
_CONTRASTS = {"Diff", "Helmert", "Poly", "Sum", "Treatment"}
_SUMMARIES = {"max", "mean", "min", "std"}
_LOOKUPS = {"isin", "digitize", "startswith", "endswith"}
# Others, such as dtype= and keepdims=, change what an array can hold.
_KEYWORDS = {
    *("a", "a_max", "a_min", "axis", "bins", "condition", "ddof", "element", "inclusive"),
    *("invert", "left", "lower", "max", "min", "na", "na_action", "pat", "right"),
    *("skipna", "test_elements", "to_strip", "upper", "values", "x"),
}
_NUMBER_TYPES = re.compile(r"(?i)(u?int|float)\d{0,2}|bool(ean)?|double|[fiu][1248]")
_OTHER_TYPES = re.compile(r"str(ing)?|U|category|object|O|(datetime|timedelta)64(\[\w+\])?")
# Something that takes part in no arithmetic, such as a contrast.
_OPAQUE = Extent(characters=1, bits=OBJECT_BITS)


def check_expression(expression: Expression, scope: Scope) -> Extent:
    """Check an expression, and give what is known of its value."""
    tree = safety.allowed_tree(expression, scope)
    if expression.plain:
        return Extent(Shape.VECTOR)
    need(len(expression.kinds) == len(expression.columns), "each column needs its kind")
    for order in expression.orders.values():
        need(len(set(order)) == len(order), "an order has a category twice")
    try:
        return _Measurer(expression, scope, tree).visit(tree.body)
    except Unbounded as error:
        raise safety.refusal(expression, str(error)) from None
    except RecursionError:
        raise safety.refusal(expression, "too deep a nesting") from None


class _Measurer(ast.NodeVisitor):
    """Gives the `Extent` of each node of an expression whose names are allowed."""

    def __init__(self, expression: Expression, scope: Scope, tree: ast.AST) -> None:
        self._expression = expression
        self._scope = scope
        self._places = {call: place for place, call in enumerate(calls(tree))}
        self._constants: dict[str, Extent] = {}
        self._basis_columns = 0

    def generic_visit(self, node: ast.AST) -> Any:
        raise Unbounded(f"{ast.unparse(node)!r:.60} in this place")

    def visit_Constant(self, node: ast.Constant) -> Extent:
        return extents.checked(extents.of_constant(node.value))

    def visit_List(self, node: ast.List | ast.Tuple) -> Extent:
        return extents.of_literal([self.visit(item) for item in node.elts])

    visit_Tuple = visit_List

    def visit_Dict(self, node: ast.Dict) -> Extent:
        for key in node.keys:
            self.visit(key or ast.Starred(node))
        return extents.of_literal([self.visit(item) for item in node.values])

    def visit_Name(self, node: ast.Name) -> Extent:
        name = node.id
        if name.startswith("_"):
            return self._column(int(name[1:]))
        if name not in self._scope:
            limit(name in _CONTRASTS, f"{name} without a call")
            return _OPAQUE
        if self._scope[name] is OWN:
            return Extent(trusted=True)
        if name not in self._constants:
            self._constants[name] = extents.of_constant(self._scope[name])
        return self._constants[name]

    def _column(self, k: int) -> Extent:
        expression = self._expression
        if (order := expression.orders.get(expression.columns[k])) is not None:
            return replace(extents.of_constant(order), container=False)
        # Evaluation holds each column to its kind, except in a plain C().
        if expression.kinds[k] == "text" or expression.code.startswith("C(_0,"):
            return Extent(Shape.VECTOR, characters=LABEL_CHARACTERS)
        return Extent(Shape.VECTOR, bits=0 if expression.kinds[k] == "numbers" else OBJECT_BITS)

    def visit_Attribute(self, node: ast.Attribute) -> Extent:
        if module := self._module(node):
            limit(module == "contr" or node.attr in ("e", "inf", "pi"), "a function without a call")
            return _OPAQUE if module == "contr" else Extent()
        limit(node.attr == "str", f"{node.attr} without a call")
        owner = self.visit(node.value)
        return replace(owner, characters=_characters(owner), value=None)

    def _module(self, node: ast.Attribute) -> str:
        name = getattr(node.value, "id", "")
        return name if name in safety.MODULES and self._scope.get(name, OWN) is OWN else ""

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Extent:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return Extent(bits=1)
        known = isinstance(node.op, ast.USub) and isinstance(operand.value, int | float)
        return replace(operand, value=-operand.value if known else None)

    def visit_BinOp(self, node: ast.BinOp) -> Extent:
        return extents.arithmetic(type(node.op), self.visit(node.left), self.visit(node.right))

    def visit_Compare(self, node: ast.Compare) -> Extent:
        operands = [self.visit(x) for x in (node.left, *node.comparators)]
        result = extents.numeric(extents.elementwise(operands))
        # Single values and lists compare to a Python bool, which is a Python integer.
        arrays = any(x.shape is not Shape.SCALAR and not x.container for x in operands)
        by_entry = not any(isinstance(x, ast.In | ast.NotIn | ast.Is | ast.IsNot) for x in node.ops)
        return result if arrays and by_entry else Extent(bits=1)

    def visit_Subscript(self, node: ast.Subscript) -> Extent:
        whole = replace(self.visit(node.value), value=None, width=None)
        keys = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        picks = []
        for key in keys:
            if isinstance(key, ast.Slice):
                for bound in ast.iter_child_nodes(key):
                    self.visit(bound)
            else:
                picks.append(self.visit(key))
        single = [
            x for x in picks if x.shape is Shape.SCALAR and type(x.value) in (int, str, float)
        ]
        vectors = [x for x in picks if x.shape is Shape.VECTOR]
        # None, True and an index of two axes would all add an axis.
        limit(len(single) + len(vectors) == len(picks), "an index that may add an axis")
        if not picks or whole.trusted:
            return whole
        if whole.shape in (Shape.SCALAR, Shape.VECTOR):
            if whole.container:
                return replace(whole, shape=Shape.SCALAR, container=False, items=1)
            # One entry of a column, but every text's character after .str.
            each = vectors or whole.characters
            return whole if each else replace(whole, shape=Shape.SCALAR)
        if len(single) == 2:
            return replace(whole, shape=Shape.SCALAR)
        return replace(whole, shape=Shape.VECTOR if single or len(picks) == 2 else Shape.TABLE)

    def visit_Call(self, node: ast.Call) -> Extent:
        function = node.func
        if isinstance(function, ast.Attribute) and not self._module(function):
            return extents.checked(self._method(function.attr, self.visit(function.value), node))
        arguments = [self._argument(x) for x in node.args]
        keywords = {str(x.arg): self._argument(x.value) for x in node.keywords}
        state = self._expression.state.get(self._places[node], {})
        return extents.checked(self._function(function, arguments, keywords, state))

    def _argument(self, node: ast.expr) -> Extent:
        """Measure an argument. A function is a harmless one, as no listed function calls it."""
        return _OPAQUE if self._function_name(node) else self.visit(node)

    def _function_name(self, node: ast.expr) -> str:
        if isinstance(node, ast.Attribute):
            listed = self._module(node) and node.attr not in ("e", "inf", "pi")
            return node.attr if listed else ""
        name = getattr(node, "id", "")
        return name if name in safety.FUNCTIONS and name not in self._scope else ""

    def _is_own(self, node: ast.expr) -> bool:
        return self._scope.get(getattr(node, "id", "")) is OWN

    def _function(
        self, node: ast.expr, arguments: list[Extent], keywords: dict[str, Extent], state: Any
    ) -> Extent:
        given = [*arguments, *keywords.values()]
        if self._is_own(node):
            single = all(x.shape is Shape.SCALAR for x in given)
            return Extent(Shape.SCALAR if single else Shape.VECTOR, trusted=True)
        name = self._function_name(node)
        limit(name, f"a call of {ast.unparse(node)!r:.60}")
        if name in _CONTRASTS or (isinstance(node, ast.Attribute) and self._module(node) != "np"):
            return _OPAQUE
        limit(given, f"{name} with no argument")
        if name == "C":
            return replace(_OPAQUE, shape=Shape.VECTOR)
        if name == "pool":
            limit(len(arguments) == 2, "pool of other than a column and its levels")
            return Extent(Shape.VECTOR, characters=_characters(arguments[1]))
        if name == "cut":
            x = keywords.get("x", given[0])
            limit(x.shape is Shape.VECTOR and not x.characters, "cut of other than one column")
            return Extent(Shape.VECTOR, characters=states.check_bands(state))
        if name in states.BASES:
            return self._basis(name, arguments, keywords, state)
        if name in states.SCALINGS:
            data = keywords.get("data", keywords.get("x", given[0]))
            matrix = data.shape in (Shape.BASIS, Shape.TABLE) or data.trusted
            states.check_scaling(state, most_axes=int(matrix))
            return extents.elementwise([data])
        if name in ("I", "abs") and isinstance(node, ast.Name):
            return replace(given[0], value=None)
        if name in ("float", "int", "str"):
            return _converted(name, given[0])
        return _elementwise(name, arguments, keywords)

    def _basis(
        self, name: str, arguments: list[Extent], keywords: dict[str, Extent], state: Any
    ) -> Extent:
        parameters, check = states.BASES[name]
        given = dict(zip(parameters, arguments, strict=False)) | keywords
        x = given.get("x", _OPAQUE)
        limit(x.shape is Shape.VECTOR and not x.characters, f"{name} of other than one column")
        width = check(state, {key: option.value for key, option in given.items()})
        self._basis_columns += width or len(state.get("knots", ()))
        limit(self._basis_columns <= MOST_COLUMNS, f"more than {MOST_COLUMNS:,} basis columns")
        return Extent(Shape.BASIS, bits=x.bits * max(width or 1, 1), width=width)

    def _method(self, name: str, owner: Extent, node: ast.Call) -> Extent:
        given = [*node.args, *(keyword.value for keyword in node.keywords)]
        if name in ("astype", "map"):
            limit(given, f"{name} with no argument")
            for keyword in node.keywords[0 if node.args else 1 :]:
                limit(keyword.arg in ("copy", "errors", "na_action"), f"{keyword.arg}= here")
            for other in given[1:]:
                self.visit(other)
            return self._cast(owner, given[0]) if name == "astype" else self._map(owner, given[0])
        arguments = [self.visit(x) for x in node.args]
        keywords = {str(x.arg): self.visit(x.value) for x in node.keywords}
        if name not in _SUMMARIES:
            return _elementwise(name, [owner, *arguments], keywords)
        limit(len(arguments) < 2 and keywords.keys() <= _KEYWORDS, f"these options of {name}")
        along = given and owner.shape in (Shape.BASIS, Shape.TABLE)
        shape = Shape.VECTOR if along or owner.trusted else Shape.SCALAR
        return replace(extents.elementwise([owner]), shape=shape, width=None)

    def _cast(self, owner: Extent, node: ast.expr) -> Extent:
        dtype = self._function_name(node) or self.visit(node).value
        if self._is_own(node) or _NUMBER_TYPES.fullmatch(str(dtype)):
            return extents.numeric(owner)
        limit(isinstance(dtype, str) and _OTHER_TYPES.fullmatch(dtype), f"the type {dtype!r:.40}")
        if dtype in ("str", "string", "U"):
            return replace(owner, characters=_characters(owner), value=None)
        return replace(owner, bits=max(owner.bits, OBJECT_BITS), value=None)

    def _map(self, owner: Extent, node: ast.expr) -> Extent:
        if self._is_own(node) or self._function_name(node):
            entry = replace(owner, shape=Shape.SCALAR, bits=max(owner.bits, OBJECT_BITS))
            found = self._function(node, [entry], {}, {})
        else:
            found = self.visit(node)
            limit(found.shape is Shape.VECTOR, "a map to other than single values")
        return replace(extents.elementwise([found]), shape=owner.shape)


def _characters(extent: Extent) -> int:
    """Bound the text of each entry. A digit holds over three bits."""
    return max(extent.characters, LABEL_CHARACTERS, int(extent.bits / 3))


def _converted(name: str, extent: Extent) -> Extent:
    if name == "float":
        return Extent()
    if name == "int":
        known = int(extent.value) if isinstance(extent.value, int) else None
        bits = extent.bits if known is not None else max(extent.bits, _FLOAT_BITS)
        return Extent(bits=max(bits, 6 * extent.characters), value=known)
    # pandas and NumPy show some sixty entries of a column.
    entries = 1 if extent.shape is Shape.SCALAR else max(extent.items, 60)
    return Extent(characters=entries * _characters(extent))


def _elementwise(name: str, arguments: list[Extent], keywords: dict[str, Extent]) -> Extent:
    """Bound a function or method that works entry by entry."""
    given = [*arguments, *keywords.values()]
    if name == "round":
        for digits in given[1:]:  # Python rounds a whole number through a power of ten.
            small = isinstance(digits.value, int) and abs(digits.value) <= _MOST_DIGITS
            limit(small, "rounding to other than a small, known number of digits")
        limit(arguments or len(given) == 1, "round with its number as a keyword")
        rounded = extents.elementwise(given[:1])
        single = rounded.shape is Shape.SCALAR  # round() gives a Python integer.
        return replace(rounded, bits=max(given[0].bits, _FLOAT_BITS)) if single else rounded
    for key in keywords:
        limit(key in _KEYWORDS, f"the option {key}= of {name}")
    if name in _LOOKUPS:
        limit(arguments or len(keywords) < 3, f"{name} with only keywords")
        found = extents.numeric(keywords.get("element", keywords.get("x", given[0])))
        return Extent(bits=1) if found.shape is Shape.SCALAR else found  # A Python bool.
    limit(name != "where" or len(given) == 3, "np.where with other than three arguments")
    result = extents.elementwise(given)
    if name == "between":
        return extents.numeric(result)
    operators = {"power": ast.Pow, "square": ast.Mult, "mod": ast.Mod}
    if name in operators and (result.bits or result.characters):
        return extents.arithmetic(operators[name], given[0], given[min(1, len(given) - 1)])
    if name == "upper":  # One letter can become three.
        return replace(result, characters=3 * result.characters)
    return result
