"""The append-only, hash-chained record of everything that happens to a study.

A line is one JSON object that ends in `,"hash":"…"}`: the SHA-256 of the line without that member. Each entry names the
hash before it, and `ledger.head` names the last, so that a cut shows too.
"""

import datetime as dt
import getpass
import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from filelock import BaseFileLock

from evalqc.errors import AuditError, SettingsError, StoreError
from evalqc.study.store.disk import FORMAT_VERSION, write_text

LEDGER_FILE = "ledger.jsonl"
HEAD_FILE = "ledger.head"
HEAD_PATTERN = re.compile(r"[0-9]{1,18}-[0-9a-f]{64}")
TYPED_FIELDS = ("why", "by")  # where an entry keeps what a person wrote

_NOT_TYPED = ("alert_withdrawn",)  # its `why` is the program's own
_ORIGIN = "0" * 64
_HASH_MEMBER = len(',"hash":""}') + len(_ORIGIN)
_REMEDY = "Restore the store from a copy; `evalqc verify` lists what differs."

Screen = Callable[[Sequence[str]], None]  # raises if one of the texts names a participant
_T = TypeVar("_T")


@dataclass(frozen=True)
class Entry:
    number: int
    at: dt.datetime
    actor: str
    kind: str
    data: dict[str, Any]
    hash: str
    format: int = FORMAT_VERSION

    @property
    def head(self) -> str:
        return f"{self.number}-{self.hash}"


# The lines of each ledger that this process has checked, and their entries. The staff's pages open a ledger for every
# request, and comparing its bytes takes a hundredth of the time of checking them again.
_checked_before: dict[Path, tuple[bytes, tuple[Entry, ...]]] = {}


class Ledger:
    def __init__(self, folder: Path, lock: BaseFileLock, screen: Screen) -> None:
        self._path = folder / LEDGER_FILE
        self._head_path = folder / HEAD_FILE
        self._lock = lock
        self._screen = screen
        self._entries: list[Entry] = []
        self._remembered: dict[str, tuple[int, Any]] = {}
        self._offset = 0
        self.torn_bytes = 0  # what a writer left when it died in mid-line
        self.tell_head: Callable[[str], None] = lambda head: None

    def create(self) -> None:
        write_text(self._path, "")
        write_text(self._head_path, f"0-{_ORIGIN}\n")

    def entries(self) -> list[Entry]:
        """Every entry, the chain checked. Only what is new since the last call is read."""
        try:
            recorded_head = self._head_path.read_text(errors="replace").strip()  # first: a writer moves it last
            with self._path.open("rb") as file:
                file.seek(self._offset)
                content = file.read()
        except FileNotFoundError as error:
            raise AuditError(f"{Path(error.filename).name} has been removed. {_REMEDY}") from None
        if is_first_reading := not self._offset:
            checked, entries = _checked_before.get(self._path, (b"", ()))
            if content.startswith(checked):
                self._entries, self._offset = list(entries), len(checked)
        *lines, tail = content[self._offset if is_first_reading else 0 :].split(b"\n")
        for line in lines:
            self._entries.append(self._parse(line))
            self._offset += len(line) + 1
        if is_first_reading and lines:
            _checked_before[self._path] = content[: self._offset], tuple(self._entries)
        self.torn_bytes = len(tail)
        if not self.holds(recorded_head):
            raise AuditError(f"The ledger does not reach its recorded head: it was cut or rewritten. {_REMEDY}")
        return self._entries

    def of_kind(self, *kinds: str) -> list[Entry]:
        return [entry for entry in self.entries() if entry.kind in kinds]

    def remember(self, name: str, kinds: Sequence[str], derive: Callable[[], _T]) -> _T:
        """What `derive` makes of the entries of these kinds, worked out again only when there is a new one."""
        entries = self.entries()
        count, known = len(entries), self._remembered.get(name)
        is_current = known and not any(entry.kind in kinds for entry in entries[known[0] :])
        value: _T = known[1] if known and is_current else derive()
        self._remembered[name] = count, value
        return value

    def head(self) -> str:
        entries = self.entries()
        return entries[-1].head if entries else f"0-{_ORIGIN}"

    def holds(self, head: str) -> bool:
        """Whether the chain, as last read, passes through this head."""
        return head == f"0-{_ORIGIN}" or any(entry.head == head for entry in reversed(self._entries))

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold other writers off, so that what is read in the block is still true when it is appended to."""
        with self._lock:
            yield

    def append(self, kind: str, /, **data: Any) -> Entry:
        if kind not in _NOT_TYPED:
            self.check_typed(*(data.get(name) for name in TYPED_FIELDS))
        with self._lock:
            self.entries()
            if torn := self.torn_bytes:
                os.truncate(self._path, self._offset)
                self._write("torn_entry_dropped", {"bytes": torn})
            return self._write(kind, data)

    def check_typed(self, *texts: str | None) -> None:
        """Refuse a participant's id, since no entry can be changed. `append` does this; call it to fail early."""
        if typed := list(filter(None, texts)):
            self._screen(typed)

    def _write(self, kind: str, data: dict[str, Any]) -> Entry:
        fields = {
            "number": len(self._entries) + 1,
            "format": FORMAT_VERSION,
            "at": dt.datetime.now(dt.UTC).isoformat(timespec="microseconds"),
            "actor": current_actor(),
            "kind": kind,
            "data": data,
            "previous": self._last_hash(),
        }
        body = json.dumps(fields, separators=(",", ":"), default=str, allow_nan=False).encode()
        line = body[:-1] + f',"hash":"{hashlib.sha256(body).hexdigest()}"}}\n'.encode()
        try:
            with self._path.open("ab") as file:
                file.write(line)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            os.truncate(self._path, self._offset)
            raise
        entry = self.entries()[-1]
        with suppress(OSError):  # the entry is safe, and a head that lags is moved on by the next one
            write_text(self._head_path, f"{entry.head}\n")
        self.tell_head(entry.head)
        return entry

    def _parse(self, line: bytes) -> Entry:
        number = len(self._entries) + 1
        digest = hashlib.sha256(line[:-_HASH_MEMBER] + b"}").hexdigest()
        try:
            if not line.endswith(f',"hash":"{digest}"}}'.encode()):
                raise ValueError
            fields = json.loads(line)
            if fields["format"] > FORMAT_VERSION:
                raise StoreError("The ledger holds entries of a newer evaluator-qc. Upgrade evaluator-qc to open it.")
            if fields["number"] != number or fields["previous"] != self._last_hash():
                raise AuditError(f"Ledger entries were removed, added or reordered at line {number}. {_REMEDY}")
            at = dt.datetime.fromisoformat(fields["at"])
            return Entry(number, at, fields["actor"], fields["kind"], fields["data"], digest, fields["format"])
        except (ValueError, KeyError, TypeError):
            raise AuditError(f"Ledger entry {number} has been edited. {_REMEDY}") from None

    def _last_hash(self) -> str:
        return self._entries[-1].hash if self._entries else _ORIGIN


def check_heads(heads: Iterable[str]) -> None:
    if not all(map(HEAD_PATTERN.fullmatch, heads)):
        raise SettingsError("A head is a number, a hyphen and 64 hex digits. Copy it whole from an alert or heartbeat.")


def current_actor() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError, ImportError):  # a container's user, or a Windows service's, may have no name
        return f"uid {os.getuid()}" if hasattr(os, "getuid") else "unknown"
