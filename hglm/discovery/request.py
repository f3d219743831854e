"""The formula of `discover`: which columns are candidates, and which terms are kept as written."""

from dataclasses import dataclass

from hglm.errors import FormulaError
from hglm.formula.frame import Frame
from hglm.formula.parse import split_terms


@dataclass(frozen=True)
class Request:
    """A formula's response, its `written` terms with their signs, and its candidates.

    Attributes
    ----------
    named, excluded : tuple of str
        The bare columns after a + and after a −.
    has_dot : bool
        Whether every column that is not otherwise in use is a candidate.
    """

    response: str
    written: tuple[str, ...]
    named: tuple[str, ...]
    excluded: tuple[str, ...]
    has_dot: bool

    @classmethod
    def read(cls, formula: str, frame: Frame) -> "Request":
        """Sort the terms of a formula."""
        response, terms = split_terms(formula)
        written = []
        columns: dict[str, list[str]] = {"+": [], "-": []}
        has_dot = False
        for term in terms:
            if term.text == ".":
                if term.sign == "-":
                    raise FormulaError(
                        "A dot adds all the other columns, so it follows no minus. To leave a "
                        "column out, write 'y ~ . - name'."
                    )
                has_dot = True
            elif term.name is None:
                written.append(f"{term.sign} {term.text}")
            else:
                frame.require(term.name)
                columns[term.sign].append(frame.find(term.name)[0])
        named = tuple(name for name in dict.fromkeys(columns["+"]) if name not in columns["-"])
        if not (named or has_dot):
            raise FormulaError(
                "The formula offers no candidate. Name some columns by themselves, as in "
                "'claims ~ age + region', or write a dot for all of them."
            )
        return cls(response, tuple(written), named, tuple(columns["-"]), has_dot)

    def formula(self, chosen: list[str]) -> str:
        """Write the formula with some further terms."""
        terms = [*self.written, *(f"+ {term}" for term in chosen)]
        return f"{self.response} ~ {' '.join(terms).removeprefix('+ ') or '1'}"
