"""A small file beside the study file that remembers the ledger's head.

It lies outside the store, so it still knows of the study's past when the store is missing or has gone back in time.
"""

from contextlib import suppress
from pathlib import Path

from evalqc.errors import StoreError
from evalqc.study.settings import Study
from evalqc.study.store.disk import write_text
from evalqc.study.store.ledger import HEAD_PATTERN, LEDGER_FILE
from evalqc.study.words import quote_argument


def witness_path(study: Study) -> Path:
    return study.file.with_name(f".{study.file.name}.head")


def witnessed_head(study: Study) -> str | None:
    try:
        head = witness_path(study).read_text(errors="replace").strip()
    except OSError:
        return None
    return head if HEAD_PATTERN.fullmatch(head) else None


def witness_head(study: Study, head: str) -> None:
    with suppress(OSError):  # a study file may lie in a folder that runs cannot write to
        write_text(witness_path(study), f"{head}\n")


def refuse_missing_store(study: Study) -> None:
    """A new store would forget every repair and erasure, and send old alerts again."""
    ledger = study.store_path / LEDGER_FILE
    if witnessed_head(study) and not (ledger.is_file() and ledger.stat().st_size):
        raise StoreError(
            f"This study has run before, but its store {study.store_path} is missing or empty. Mount its drive, set "
            "store.path if it has moved, or restore it from a backup. To begin again on purpose, without its cases, "
            f"repairs and erasures: `evalqc start-afresh {quote_argument(study.file.name)} --why REASON`."
        )
