"""Replacing a file atomically, keeping its permissions and refusing special files."""

import contextlib
import errno
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from robustmiss.exceptions import ArgumentError, StorageError

FilePath = str | os.PathLike[str]


def _as_path(path: Any) -> Path:
    name = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(name, str):
        raise ArgumentError(f"path must be a file's name, not {type(path).__name__}.")
    if not name or "\0" in name:
        raise ArgumentError(f"path must be a file's name, not {name!r}.")
    return Path(os.path.expanduser(name))


def _refuse_special(path: FilePath, status: os.stat_result) -> None:
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(errno.EISDIR, "This is a folder", os.fspath(path))
    if not stat.S_ISREG(status.st_mode):
        raise StorageError(
            f"{path} is a device, a pipe or a socket. Give the name of a plain file."
        )


def open_to_read(path: FilePath) -> BinaryIO:
    """Open a plain file; a pipe or a device could block for ever."""
    source = _as_path(path)
    _refuse_special(path, source.stat())
    return open(source, "rb")


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Write a draft beside ``path``, and move it into place when it is whole."""
    try:
        given = _as_path(path)
        existing = given.stat() if given.exists() else None
        if existing is not None:
            _refuse_special(path, existing)
            _refuse_read_only(given, existing)
        elif os.fspath(path).endswith(("/", os.sep)):
            raise IsADirectoryError(errno.EISDIR, "This names a folder")
        target = Path(os.path.realpath(given))
        if not target.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, "The folder does not exist")
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        # The existing file may be private, so only the owner can read its draft.
        mode = 0o666 if existing is None else 0o600
        try:
            with open(draft, "xb", opener=lambda p, f: os.open(p, f, mode)) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if existing is not None:
                _inherit(draft, existing)
            os.replace(draft, target)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()
    except OSError as error:
        if error.errno is None:
            raise OSError(f"Cannot save to {path}: {error}") from error
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None


def _refuse_read_only(target: Path, existing: os.stat_result) -> None:
    # os.replace needs only the folder's permission, so check the file's own here.
    effective = os.access in os.supports_effective_ids
    writable = os.access(target, os.W_OK, effective_ids=effective)
    if not (writable and existing.st_mode & 0o222):
        raise PermissionError(errno.EACCES, "The file is read-only")


def _inherit(draft: Path, existing: os.stat_result) -> None:
    """Give the draft the owner, group and permissions of the file that it replaces."""
    mode = stat.S_IMODE(existing.st_mode)
    if hasattr(os, "chown"):
        for owner in (existing.st_uid, -1):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, existing.st_gid)
        if draft.stat().st_gid != existing.st_gid:
            mode &= ~stat.S_IRWXG  # those rights were another group's
    os.chmod(draft, mode)
