"""Writes that survive a crash, and the hashes that show a change."""

import errno
import hashlib
import os
import secrets
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

FORMAT_VERSION = 4
PARTIAL_SUFFIX = ".partial"

_OPEN_FILES_BLOCK = os.name == "nt"
_PATIENCE_SECONDS = 5
_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file that appears whole or not at all, open to the same people as its folder."""
    partial = _partial_beside(path)
    try:
        with partial.open("xb") as file:
            set_mode(partial, file_mode(path.parent))
            yield file
            file.flush()
            os.fsync(file.fileno())
        move_file(partial, path)
        sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def move_file(file: Path, target: Path) -> None:
    _patiently(lambda: file.replace(target))


def remove_file(path: Path) -> None:
    _patiently(lambda: path.unlink(missing_ok=True))


def link_file(original: Path, target: Path) -> bool:
    """Make `target` a second name of `original`, at once or not at all. Some disks cannot, or only so often."""
    partial = _partial_beside(target)
    with suppress(OSError):
        try:
            partial.hardlink_to(original)
            move_file(partial, target)
            return True
        finally:
            partial.unlink(missing_ok=True)
    return False


def make_folder(path: Path) -> Path:
    """Create a folder that is open to the same people as its parent, whatever the umask."""
    if not path.is_dir():
        path.mkdir(mode=0o700, exist_ok=True)
        set_mode(path, path.parent.stat().st_mode & 0o2770)
    return path


def set_mode(path: Path, mode: int) -> bool:
    """Returns whether the disk kept it. Network shares and FAT disks may ignore a mode, or refuse it to its owner."""
    try:
        path.chmod(mode)
    except OSError as error:
        is_own = os.name == "posix" and path.stat().st_uid == os.geteuid()
        if not (error.errno in _UNSUPPORTED or (error.errno == errno.EPERM and is_own)):
            raise
    return path.stat().st_mode & 0o777 == mode & 0o777


def file_mode(folder: Path) -> int:
    return folder.stat().st_mode & 0o660


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class FileHashes:
    """Reads a file once, however many runs share it."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, ...], str] = {}

    def hash_file(self, path: Path) -> str | None:
        """None if there is no such file."""
        try:
            state = path.stat()
            if not stat.S_ISREG(state.st_mode):
                return None
            identity = (state.st_dev, state.st_ino, state.st_size, state.st_mtime_ns)
            if identity not in self._known or state.st_nlink < 2 or not state.st_ino:
                self._known[identity] = sha256_of(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return self._known[identity]


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in {*_UNSUPPORTED, errno.EBADF}:  # some shares cannot flush a folder
                raise
        finally:
            os.close(descriptor)


def _partial_beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")


def _patiently(action: Callable[[], object]) -> None:
    """Windows refuses to replace or remove a file while a reader or a virus scanner has it open."""
    if not _OPEN_FILES_BLOCK:
        action()
        return
    import tenacity

    tenacity.Retrying(
        retry=tenacity.retry_if_exception_type(PermissionError),
        wait=tenacity.wait_exponential(multiplier=0.02, max=0.5),
        stop=tenacity.stop_after_delay(_PATIENCE_SECONDS),
        reraise=True,
    )(action)
