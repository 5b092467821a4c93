"""The saved keys of a record, written once for both saving and loading."""

from typing import Any, Generic, TypeVar

Content = dict[str, Any]
_Record = TypeVar("_Record")


class Keys(Generic[_Record]):
    """Which attributes of a dataclass are saved, and under which keys.

    The keys are spelt out, so renaming an attribute is an error here, and cannot
    change the files.

    Parameters
    ----------
    cls : type
    keys : str
        Separated by spaces. Each is an attribute's name, or ``key=attribute``.
    **nested : Keys
        By key, for the attributes that are records themselves.
    """

    def __init__(self, cls: type[_Record], keys: str, /, **nested: "Keys[Any]") -> None:
        self._cls = cls
        self._attributes = {k.split("=")[0]: k.split("=")[-1] for k in keys.split()}
        self._nested = nested

    def dump(self, record: _Record) -> Content:
        """Return the content of a record."""
        content = {key: getattr(record, name) for key, name in self._attributes.items()}
        for key, keys in self._nested.items():
            content[key] = content[key] and keys.dump(content[key])
        return content

    def load(self, saved: Content, /, **others: Any) -> _Record:
        """Rebuild a record; ``others`` are its attributes that have no key here."""
        for key, name in self._attributes.items():
            value = saved[key]
            if key in self._nested and value is not None:
                value = self._nested[key].load(value)
            others[name] = value
        return self._cls(**others)
