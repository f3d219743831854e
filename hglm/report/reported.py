"""What everything that can be shown has: a summary, a display in notebooks, and exports."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from hglm.report.document import Document

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Reported(ABC):
    """An object that describes itself as a `Document`."""

    @abstractmethod
    def _document(self, alpha: float, full: bool) -> Document:
        """Give the summary's tables or, if `full`, all tables and drawings."""

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Give a summary of the result, to print or to show in a notebook.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of any intervals, so 0.05 gives 95% intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from hglm.report.summary import make_summary

        return make_summary(self._document(alpha, full=False))

    def export(self, path: Any) -> None:
        """Write every table to one file. If that fails, an existing file is left as it was.

        Parameters
        ----------
        path : str or Path
            Its extension chooses the format: .html (with plots), .xlsx, .csv, .json, .md or .tex.
        """
        from hglm.report.export import write_whole, writer_for

        write_whole(path, writer_for(path)(self._document(0.05, full=True)))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
