"""Get the exact bytes that a run will analyse, from files, a database or REDCap."""

import os
from contextlib import suppress
from pathlib import Path

from evalqc.errors import ExtractMissingError, SettingsError
from evalqc.extract import limits
from evalqc.extract.sources import files
from evalqc.extract.sources.source import Source
from evalqc.study.settings import Study

__all__ = ["Source", "fetch"]


def fetch(study: Study, into: Path, *, extract: Path | None = None) -> list[Source]:
    """Put the sources in the folder `into`, earlier files first. `extract` takes the place of the main source."""
    settings = study.extract
    # A join with the extract's own path is another sheet or member of whichever file is read tonight.
    within = [role for role, join in settings.joins.items() if join.path == settings.path and settings.files != "all"]
    joined = {role: [] if role in within else files.find(join.path, study) for role, join in settings.joins.items()}
    matches: list[Path] = []
    if extract is not None:
        sources = _copies(matches := [Path(extract).expanduser().absolute()], "extract", into, study)
    elif settings.path:
        others = [*(path for paths in joined.values() for path in paths), *_files_of_log(study)]
        matches = files.find(settings.path, study, leave_out=others)
        sources = _copies(matches if settings.files == "all" else matches[-1:], "extract", into, study)
    elif settings.sql:
        from evalqc.extract.sources.sql import fetch_sql  # only those who use SQLAlchemy wait for its import

        sources = [fetch_sql(settings.sql, study, into)]
    elif settings.redcap:
        from evalqc.extract.sources.redcap import fetch_redcap

        sources = fetch_redcap(settings.redcap, study, into)
    else:
        raise SettingsError(f"{study.file.name} names no extract. Set `path` under [extract], or give --extract.")
    joined |= dict.fromkeys(within, matches)
    return sources + [copy for role, paths in joined.items() for copy in _copies(paths[-1:], role, into, study)]


def _files_of_log(study: Study) -> list[Path]:
    """The extract's pattern may match them too. A log with the same pattern is a part of the extract's own file."""
    with suppress(ExtractMissingError):
        if study.controls and study.controls.path and study.controls.path != study.extract.path:
            return files.find(study.controls.path, study)
    return []


def _copies(paths: list[Path], role: str, into: Path, study: Study) -> list[Source]:
    limits.check_count("The extract", len(paths), limits.FILES, "files", "Combine the older ones into one.")
    # Sites may each keep a data.csv in a folder of their own, so names go back as far as the folder they share.
    shared = Path(os.path.commonpath([path.parent for path in paths])) if paths else into
    return [
        files.copy(
            path,
            into / f"{role}.{number}",
            role=role,
            name=os.fsencode(path.relative_to(shared).as_posix()).decode(errors="replace"),
            settle_seconds=study.extract.settle_seconds,
        )
        for number, path in enumerate(paths, 1)
    ]
