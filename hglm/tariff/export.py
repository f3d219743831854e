"""Writing a tariff's report or workbook."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hglm.errors import HGLMError, ModelError
from hglm.report.export import write_whole, writer_for
from hglm.tariff.premiums import Premiums
from hglm.tariff.report import full_report

if TYPE_CHECKING:
    from hglm.tariff.tariff import Tariff


def export(tariff: "Tariff", path: Any, title: str | None, data: Any, current: Any) -> None:
    """Price any rows, and write the file that the path's extension names."""
    write = writer_for(path)
    if data is None and current is not None:
        raise ModelError(
            "current= needs the policies that those premiums belong to. Give those as data=."
        )
    contents = tariff._contents
    premiums = None if data is None else Premiums.of(contents, data)
    impact = None
    if premiums is not None and current is not None:
        impact = tariff.impact(data, current, weights=premiums.volume)
    document = full_report(contents, title, premiums, impact)
    if Path(path).suffix.lower() != ".xlsx":
        write_whole(path, write(document))
        return
    from hglm.tariff.workbook.writing import workbook

    write_whole(path, workbook(contents, document, *_saved(tariff)))


def _saved(tariff: "Tariff") -> tuple[str | None, str]:
    """Give the text of the tariff's own file, or else the reason that it has none."""
    try:
        tariff.save(text := io.StringIO())
    except HGLMError as error:
        return None, str(error)
    return text.getvalue(), ""
