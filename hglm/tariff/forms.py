"""A table's numbers as a reader wants them."""

from collections.abc import Mapping

import pandas as pd


def as_read(table: pd.DataFrame, forms: Mapping[str, str]) -> pd.DataFrame:
    """Write those columns that have a format as text, and leave blank what does not apply."""
    return table.assign(
        **{
            name: ["" if pd.isna(x) else written(x, form) for x in table[name]]
            for name, form in forms.items()
            if name in table
        }
    )


def written(number: float, form: str) -> str:
    """Format a number. A change that rounds to nothing is not shown as a fall."""
    text = format(number, form)
    return format(0.0, form) if text == format(-0.0, form) else text
