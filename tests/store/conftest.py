import hashlib
import io
import os
import zipfile
from contextlib import ExitStack
from unittest import mock

import pyarrow.parquet as pq
import pytest

from support.studies import StudyOnDisk, small_extract


@pytest.fixture(scope="session")
def three_nights(tmp_path_factory):
    """A night that opens a case, one with more rows, and an unchanged one. The export also has names."""
    extract = small_extract(participants=300)
    extract["surname"] = [f"Surname{number:04}x" for number in range(len(extract))]
    study = StudyOnDisk(tmp_path_factory.mktemp("three-nights"), extract.head(280))
    assert study.good_night()["flagged"] == ["A03"]
    study.write(extract)
    study.good_night()
    study.good_night()
    return study


@pytest.fixture
def lived(three_nights, copy_of):
    return copy_of(three_nights)


@pytest.fixture(scope="session")
def files_holding():
    """The files of a study's store in which a text can be found, also once they are unpacked."""

    def unpacked(content):
        yield content
        if content.startswith(b"PAR1"):
            table = pq.read_table(io.BytesIO(content))
            dictionaries = [getattr(chunk, "dictionary", None) for column in table.columns for chunk in column.chunks]
            yield repr([table.to_pydict(), [known.to_pylist() for known in dictionaries if known]]).encode()
        elif content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                yield from map(archive.read, archive.namelist())

    seen = {}

    def search(study, text):
        found = []
        for file in sorted(file for file in (study.folder / "qc").rglob("*") if file.is_file()):
            content = file.read_bytes()
            key = hashlib.sha256(content).digest(), text
            if key not in seen:
                seen[key] = any(text.encode() in part for part in unpacked(content))
            if seen[key]:
                found.append(file.relative_to(study.folder / "qc").as_posix())
        return found

    return search


@pytest.fixture
def states_during(copy_of):
    """Every state in which a kill could leave a study: a copy of it before each call that changes the disk.

    A killed process runs no clean-up, so what is on the disk at that moment is all that there is.
    """

    def watch(study, action):
        states, last, is_copying = [], None, False

        def before(call):
            def copy_first(*arguments, **options):
                nonlocal last, is_copying
                if not is_copying:
                    is_copying = True
                    now = {path: path.stat()[1:7] for path in study.folder.rglob("*") if "locks" not in path.parts}
                    if now != last:
                        states.append(copy_of(study))
                    last, is_copying = now, False
                return call(*arguments, **options)

            return copy_first

        with ExitStack() as patches:
            for name in ("replace", "unlink", "link", "fsync", "rmdir", "chmod", "mkdir"):
                patches.enter_context(mock.patch.object(os, name, before(getattr(os, name))))
            action()
        return states

    return watch
