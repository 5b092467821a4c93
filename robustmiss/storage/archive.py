"""Reading and writing the zip archive that holds saved results."""

import io
import json
import math
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustmiss import limits
from robustmiss.core.sample import Array
from robustmiss.exceptions import StorageError
from robustmiss.storage import files
from robustmiss.storage.codec import NUMERIC_KINDS, decode, encode
from robustmiss.storage.files import FilePath
from robustmiss.wording import shorten

FORMAT = "robustmiss"

_MANIFEST = "manifest.json"
_MOST_INFLATION = 100  # save() never compresses, but a user's zip tool may have
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True)
class Document:
    """What a file holds: its format version, the kind of results, and plain data."""

    version: int
    kind: str
    content: dict[str, Any]


def write(path: FilePath, document: Document) -> None:
    """Write the archive atomically, so that a failure leaves no partial file."""
    arrays: list[Array] = []
    content = encode(document.content, arrays)
    decode(content, arrays)  # so that nothing is written which could not be read
    manifest = {"format": FORMAT, "version": document.version, "kind": document.kind}
    text = json.dumps({**manifest, "arrays": len(arrays), "content": content})
    with files.replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text)
        for i, array in enumerate(arrays):
            with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def damaged(path: FilePath, reason: object) -> StorageError:
    """Build the error for a file that cannot be read."""
    return StorageError(
        f"{path} is truncated, damaged or not a robustmiss file "
        f"({shorten(str(reason), 200)}). Load a complete file that a results object's "
        "save() wrote."
    )


def read(path: FilePath, newest: int) -> Document:
    """Read a file whose format version is ``newest`` or older."""
    with files.open_to_read(path) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_sizes(archive, path, file.seek(0, io.SEEK_END))
                manifest = json.loads(archive.read(_MANIFEST))
                _check_format(manifest, path, newest)
                # Reading a member whole is what checks its CRC.
                members = (archive.read(f"{i}.npy") for i in range(manifest["arrays"]))
                arrays = [_array(member) for member in members]
        except StorageError:
            raise
        except _UNREADABLE as error:
            raise damaged(path, error) from None
    try:
        content = decode(manifest["content"], arrays)
        return Document(manifest["version"], manifest["kind"], content)
    except (StorageError, KeyError) as error:
        raise damaged(path, error) from None


def _check_sizes(archive: zipfile.ZipFile, path: FilePath, on_disk: int) -> None:
    declared = sum(member.file_size for member in archive.infolist())
    if declared > max(_MOST_INFLATION * on_disk, 2**28):
        raise damaged(path, f"its {on_disk:,} bytes claim to hold {declared:,}")
    fix = "Save it with remove_data=True."
    limits.require_memory(declared / 8, f"Loading {path}", fix, StorageError)


def _check_format(manifest: Any, path: FilePath, newest: int) -> None:
    if manifest["format"] != FORMAT:
        raise damaged(path, f"its format is {manifest['format']!r}")
    version = manifest["version"]
    if type(version) is not int or version < 1:
        raise damaged(path, f"its version is {version!r}")
    if version > newest:
        raise StorageError(
            f"{path} has format version {version}, newer than the version {newest} "
            "that this robustmiss reads. Upgrade robustmiss."
        )


def _array(member: bytes) -> Array:
    """Read an array, but only if its header asks for no more than the bytes there."""
    stream = io.BytesIO(member)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array has a header that save() never writes")
    try:
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    except Exception as error:  # NumPy runs Python's tokenizer on it
        raise ValueError(error) from None
    size = math.prod(shape) * dtype.itemsize
    fits = size == len(member) - stream.tell() and max(shape, default=0) < 2**32
    if dtype.kind not in NUMERIC_KINDS or not fits:
        raise ValueError(f"an array claims the shape {shape} and the type {dtype}")
    return np.load(io.BytesIO(member), allow_pickle=False)
