"""Reading and writing the zip archive that holds saved results."""

import io
import json
import os
import uuid
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from robustmiss.core.rows import Array
from robustmiss.exceptions import ArgumentError, StorageError
from robustmiss.storage.codec import decode, encode

FORMAT = "robustmiss"

_MANIFEST = "manifest.json"

FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Document:
    """What a file holds: its format version, the kind of results, and plain data."""

    version: int
    kind: str
    content: dict[str, Any]


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be a file's name, not {type(path).__name__}.")
    return Path(path).expanduser()


def write(path: FilePath, document: Document) -> None:
    """Write a file in full beside ``path``, then move it into place."""
    target = _as_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    arrays: list[Array] = []
    content = encode(document.content, arrays)
    manifest = {"format": FORMAT, "version": document.version, "kind": document.kind}
    text = json.dumps({**manifest, "arrays": len(arrays), "content": content})
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_MANIFEST), text)
                for i, array in enumerate(arrays):
                    with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            os.chmod(draft, target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def damaged(path: FilePath, reason: object) -> StorageError:
    """Build the error for a file that cannot be read."""
    return StorageError(
        f"{path} is truncated, damaged or not a robustmiss file ({reason}). Load a "
        "complete file that a results object's save() wrote."
    )


def read(path: FilePath, newest: int) -> Document:
    """Read a file whose format version is ``newest`` or older."""
    with open(_as_path(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                if manifest["format"] != FORMAT:
                    raise damaged(path, f"its format is {manifest['format']!r}")
                if manifest["version"] > newest:
                    raise StorageError(
                        f"{path} has format version {manifest['version']}, newer than "
                        f"the version {newest} that this robustmiss reads. Upgrade "
                        "robustmiss."
                    )
                # Reading a member whole is what checks its CRC.
                members = (archive.read(f"{i}.npy") for i in range(manifest["arrays"]))
                arrays = [np.load(io.BytesIO(m), allow_pickle=False) for m in members]
            content = decode(manifest["content"], arrays)
            return Document(manifest["version"], manifest["kind"], content)
        except StorageError:
            raise
        except _UNREADABLE as error:
            raise damaged(path, error) from None


_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)
