"""What every kind of results can do: be saved."""

from typing import Any

from robustmiss import schema
from robustmiss.storage.files import FilePath


class Results:
    """Base class. It wraps the record of a procedure, and labels its numbers."""

    def __init__(self, record: Any) -> None:
        self.record = record

    def save(self, path: FilePath, remove_data: bool = False) -> None:
        """Write the results to a file that :func:`robustmiss.load` opens.

        The file appears whole or not at all.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced if it exists.
        remove_data : bool, default False
            Leave out the training rows. Summaries and predictions for new rows still
            work; what needs the rows raises a ``DataRemovedError``.
        """
        schema.write(path, self.record, remove_data)
