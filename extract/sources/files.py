"""Find the extract's files, and copy each once it has stopped changing."""

import datetime as dt
import glob
import re
import shutil
import time
from collections.abc import Collection
from pathlib import Path

from evalqc.errors import ExtractMissingError, InputError, SourceUnavailableError
from evalqc.extract import limits
from evalqc.extract.names import natural_key
from evalqc.extract.sources.source import Source
from evalqc.study.settings import Study

_NEVER_AN_EXTRACT = re.compile(
    r"^[.~]|(~|\.(part|partial|filepart|tmp|temp|crdownload|download|lock|swp))$|^(thumbs\.db|desktop\.ini)$",
    re.IGNORECASE,
)
_PATIENCE = 10  # times settle_seconds


def find(pattern: str, study: Study, *, leave_out: Collection[Path] = ()) -> list[Path]:
    """The files that match, oldest first."""
    place = study.folder / Path(pattern).expanduser()
    if place.is_file():
        return [place]
    spelled = str(Path(pattern).expanduser() / "*" if place.is_dir() else Path(pattern).expanduser())
    found = (study.folder / match for match in glob.iglob(spelled, root_dir=study.folder, recursive=True))  # noqa: PTH207
    unwanted = {path.resolve() for path in (*leave_out, study.file)}
    store = study.store_path.resolve()
    points_into_store = place.resolve().is_relative_to(store)
    matches = [
        path
        for path in found
        if path.is_file()
        and not _NEVER_AN_EXTRACT.search(path.name)
        and path.resolve() not in unwanted
        and (points_into_store or not path.resolve().is_relative_to(store))
    ]
    if not matches:
        raise ExtractMissingError(
            f"No file matches {place}. Check that the export ran, and the path, which is relative to the study file."
        )
    if study.extract.order_by == "name":
        return sorted(matches, key=_natural_order)
    return sorted(matches, key=lambda path: (_size_and_time(path)[0], _natural_order(path)))


def copy(original: Path, target: Path, *, role: str, name: str, settle_seconds: float) -> Source:
    if not original.is_file():
        raise ExtractMissingError(f"There is no file {original}. Check the path.")
    modified, size = _wait_until_unchanged(original, settle_seconds)
    limits.check_size(name, size, limits.FILE_BYTES)
    try:
        content = original.open("rb")
    except OSError as error:
        raise InputError(f"{original} cannot be read: {error.strerror}. Check its permissions.") from None
    with content, target.open("wb") as copied:
        shutil.copyfileobj(content, copied, limits.MIB)
    if _size_and_time(original) != (modified, size) or target.stat().st_size != size:
        target.unlink()
        raise _still_being_written(original)
    return Source(role, name, target, dt.datetime.fromtimestamp(modified / 1e9, dt.UTC))


def _wait_until_unchanged(path: Path, seconds: float) -> tuple[int, int]:
    """The file's state once it has not changed for `seconds`."""
    give_up = time.monotonic() + _PATIENCE * seconds
    state = _size_and_time(path)
    while True:
        # A file server's clock may be ahead of ours, so a time in the future counts as just now.
        quiet = max(0.0, time.time() - state[0] / 1e9)
        if quiet >= seconds:
            return state
        if time.monotonic() > give_up:
            raise _still_being_written(path)
        time.sleep(seconds - quiet)
        before, state = state, _size_and_time(path)
        if state == before:
            return state


def _size_and_time(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError as error:
        raise SourceUnavailableError(f"{path} cannot be read just now: {error.strerror}. Try again.") from None
    return status.st_mtime_ns, status.st_size


def _still_being_written(path: Path) -> SourceUnavailableError:
    return SourceUnavailableError(
        f"{path.name} is still being written, so it was not analysed. Run again when the export has finished, "
        "or raise `settle_seconds` under [extract] to wait longer."
    )


def _natural_order(path: Path) -> list[tuple[int, str]]:
    return natural_key(str(path), keep_case=True)
