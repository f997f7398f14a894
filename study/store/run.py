"""The handle that the steps of one run share. Prefect never looks inside it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from evalqc.study.settings import Study
from evalqc.study.store.artifacts import conform, empty_table, read_table, write_table
from evalqc.study.store.folder import Store
from evalqc.study.store.manifest import Manifest

INCOMING = "incoming"  # where a run fetches the extract to, before it is kept


class Run:
    def __init__(self, study: Study, store: Store, manifest: Manifest, previous: Manifest | None = None) -> None:
        self.study = study
        self.store = store
        self.manifest = manifest
        self.previous = previous  # the last complete run
        # The measurements that it wrote, and later what was made of them: decoding them in each step takes longest.
        self.held: dict[str, Any] = {}
        self.held_log: dict[str, Any] = {}  # the same for the device log

    @property
    def id(self) -> str:
        return self.manifest.run_id

    @property
    def folder(self) -> Path:
        return self.store.runs / self.id

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}.parquet").exists()

    def read(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """A table that the run has not got to reads as empty."""
        if name in self.held:
            return self.held[name][
                list(columns or self.held[name])
            ]  # pandas copies a column before anyone writes to it
        if self.has(name):
            return read_table(self.folder, name, columns)
        return empty_table(name) if columns is None else empty_table(name)[list(columns)]

    def write(self, tables: Mapping[str, pd.DataFrame]) -> None:
        for name, table in tables.items():
            write_table(self.folder, name, table)
            if name == "measurements":
                self.held = {name: conform(name, table)}

    def save_manifest(self) -> None:
        self.manifest.write(self.folder)
