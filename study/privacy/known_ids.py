"""A store's participant ids, to keep them out of what is permanent or is shown."""

import functools
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import pyarrow as pa
import pyarrow.parquet as pq

from evalqc.errors import EvalqcError
from evalqc.study.privacy.erased_list import ErasedList
from evalqc.study.privacy.id_spotting import IdSpotter, Span, numbered_words
from evalqc.study.store.history import current_runs
from evalqc.study.store.ledger import Ledger
from evalqc.study.store.manifest import Manifest

MASK = "[id withheld]"

_NAMES = ("evaluator", "device", "site")


@dataclass(frozen=True)
class KnownIds:
    """Those of the latest runs, and the erased. `erased` is None if its list cannot be read, as without its secret."""

    current: IdSpotter
    erased: ErasedList | None

    @classmethod
    def of_store(cls, folder: Path, ledger: Ledger) -> Self:
        erased = None
        with suppress(EvalqcError):
            erased = ErasedList.read_as_recorded(folder, ledger)
        return cls(_spotter_of(_latest_tables(folder, ledger)), erased)

    def find(self, text: str, *, is_typed: bool = True) -> list[Span]:
        """In what a program wrote, only an id with letters and digits can be told from a figure."""
        spotters = [self.current]
        if self.erased and self.erased.fingerprints:
            spotters.append(self.current.with_other_ids(self.erased.recognise(self.current.guesses(text))))
        return [span for spotter in spotters for span in spotter.find(text, is_typed=is_typed)]

    def mask(self, text: str, *, is_typed: bool = True) -> str:
        """While erased ids cannot be recognised, every typed word with a digit is taken for one."""
        spans = self.find(text, is_typed=is_typed) + (numbered_words(text) if is_typed and not self.erased else [])
        parts, done = [], 0
        for start, end in sorted(spans):
            if start >= done:
                parts += [text[done:start], MASK]
            done = max(done, end)
        return "".join([*parts, text[done:]])


def _latest_tables(folder: Path, ledger: Ledger) -> tuple[tuple[Path, int], ...]:
    """Those with people's ids, of the last complete run that still has them and of the latest failed run since.

    Each comes with its time of change, since an erasure rewrites it.
    """
    files: dict[bool, list[tuple[Path, int]]] = {}
    for run in reversed(current_runs(ledger)):
        run_dir = folder / "runs" / run.run_id
        with suppress(OSError, EvalqcError, KeyError):
            manifest = Manifest.read(run_dir)
            has_people = {  # without a column of participants, the ids are only row numbers
                "measurements": manifest.settings["columns"]["participant"] is not None,
                "controls": manifest.log is not None and manifest.log.has_listeners,
            }
            own = [run_dir / f"{name}.parquet" for name in has_people if has_people[name]]
            files.setdefault(run.status == "complete", [(file, file.stat().st_mtime_ns) for file in own])
        if True in files:
            break
    return tuple(file for own in files.values() for file in own)


@functools.lru_cache(maxsize=4)
def _spotter_of(files: tuple[tuple[Path, int], ...]) -> IdSpotter:
    ids, names = set[str](), set[str]()
    for path, _ in files:
        with suppress(OSError, pa.ArrowInvalid), pq.ParquetFile(path) as file:  # a restore has to be recordable
            table = file.read(columns=["participant", *(name for name in _NAMES if name in file.schema_arrow.names)])
            for column in table.column_names:
                (names if column in _NAMES else ids).update(filter(None, table[column].unique().to_pylist()))
    return IdSpotter(ids - names, names)
