"""Whose a store is. Study files in one folder have the same `store.path` unless someone changes it.

A study file may be moved, renamed or given another `name`, so none of these settles it alone. Of the study files that
point at a store, it belongs to the one that is most like the study that last ran into it. Files with the same `name`
are one study.
"""

import itertools
import os
from contextlib import suppress
from pathlib import Path

from evalqc.errors import EvalqcError, SettingsError
from evalqc.study.settings import Study
from evalqc.study.settings.loading import read_document, salvage_study
from evalqc.study.settings.sections import StoreSettings
from evalqc.study.store.ledger import Ledger


def where_study_lies(study: Study) -> dict[str, str]:
    """For the entry that starts a run. The folder is given from the store, which holds no absolute path."""
    with suppress(ValueError):  # Windows has no path from one drive to another
        folder = Path(os.path.relpath(study.folder.resolve(), study.store_path.resolve()))
        return {"study_file": study.file.name, "study_folder": folder.as_posix()}
    return {"study_file": study.file.name}


def find_other_owner(study: Study, ledger: Ledger) -> Study | None:
    try:
        runs, settings = ledger.of_kind("run_started"), ledger.of_kind("settings_changed")
    except (EvalqcError, OSError):  # whoever reads the ledger next says what is wrong with it
        return None
    if not runs or not settings or not study.file.is_file():  # `detect` makes up a study, which claims no store
        return None
    last_run, last_settings = runs[-1].data, settings[-1].data["settings"]
    last_folder = study.store_path / last_run["study_folder"] if "study_folder" in last_run else study.folder
    last_file = last_folder.resolve() / last_run["study_file"]

    def likeness(claimant: Study) -> tuple[int, bool]:
        same_file = claimant.folder.resolve() / claimant.file.name == last_file
        same_extract = _extract_path(claimant.file) == last_settings["extract"]["path"]
        return same_file + same_extract + (claimant.name == last_settings["name"]), same_file

    files = {last_file, *last_file.parent.glob("*.toml"), *study.folder.resolve().glob("*.toml")}
    others = [other for other in _studies_using(study.store_path, files) if other.name != study.name]
    owner = max([study, *others], key=likeness)  # the first, where they are alike
    return None if owner is study else owner


def refuse_foreign_store(study: Study, ledger: Ledger) -> None:
    if owner := find_other_owner(study, ledger):
        name = owner.file.name if owner.folder.samefile(study.folder) else owner.file
        raise SettingsError(
            f"The store {study.store_path} belongs to {name}. Give {study.file.name} another `path` under [store], "
            "or their cases would mix."
        )


def free_store_path(file: Path) -> str:
    """A `store.path` for a study file that is about to be written. One that is replaced keeps its store."""
    if (replaced := salvage_study(file)) and replaced.store_path.exists() and not _is_used(replaced.store_path, file):
        return replaced.store.path
    usual = StoreSettings().path
    own = f"{usual}-{file.stem}"
    paths = itertools.chain([usual, own], (f"{own}-{number}" for number in itertools.count(2)))
    return next(path for path in paths if not (file.parent / path).exists() and not _is_used(file.parent / path, file))


def _is_used(store_path: Path, besides: Path) -> bool:
    return bool(_studies_using(store_path, set(besides.parent.glob("*.toml")) - {besides}))


def _studies_using(store_path: Path, files: set[Path]) -> list[Study]:
    """Even those whose settings have a mistake today."""
    studies = filter(None, map(salvage_study, sorted(files)))
    return [
        study
        for study in studies
        if study.store_path.resolve() == store_path.resolve() and "outcomes" in read_document(study.file)
    ]


def _extract_path(file: Path) -> object:
    extract = read_document(file).get("extract")
    return extract.get("path") if isinstance(extract, dict) else None
