"""What every kind of results can do: be saved."""

from dataclasses import fields
from typing import Any, ClassVar

from robustmiss.storage import archive


class Results:
    """Base class. A subclass names the ``kind`` that stands for it in saved files."""

    _KINDS: ClassVar[dict[str, type["Results"]]] = {}
    _KIND: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._KIND, Results._KINDS[kind] = kind, cls

    def save(self, path: archive.FilePath, remove_data: bool = False) -> None:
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
        archive.write(path, self._KIND, self._state(remove_data))

    def _state(self, remove_data: bool) -> dict[str, Any]:
        """Return plain data; by default the fields of a dataclass."""
        return {f.name.lstrip("_"): getattr(self, f.name) for f in fields(self)}  # type: ignore[arg-type]

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(*(state[f.name.lstrip("_")] for f in fields(cls)))  # type: ignore[arg-type]
