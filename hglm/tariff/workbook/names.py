"""Short names for the sheets of a tariff's tables. None is cut off in the middle."""

from collections.abc import Sequence

from hglm.report.sheets import NAME_LENGTH
from hglm.tariff.keys import marks_missing
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable

# With a longer prefix, "table 99" would no longer fit.
_LONGEST_PREFIX = 20


def sheet_title(perils: Sequence[Peril], p: int, t: int) -> str:
    """Name the t-th table of the p-th peril after its columns; if they are long, by its number."""
    peril = perils[p]
    table = peril.tables[t]
    prefix = ""
    if len(perils) > 1:
        prefix = f"{peril.name if len(peril.name) <= _LONGEST_PREFIX else f'Peril {p + 1}'} - "
    subject = _subject(table)
    if sum(_subject(other) == subject for other in peril.tables) > 1:
        subject += _kind(table)
    title = prefix + subject
    return title if subject and len(title) <= NAME_LENGTH else f"{prefix}table {t + 1}"


def _subject(table: RatingTable) -> str:
    return " by ".join(table.columns) + " missing" * marks_missing(table.keys)


def _kind(table: RatingTable) -> str:
    """Tell apart the tables that read the same columns."""
    if table.covariates:
        return " per unit"
    if any(key.is_curve for key in table.keys):
        return " curve"
    return " bands" * any(bool(key.bands) for key in table.keys)
