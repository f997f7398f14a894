"""A study that exists only for one analysis, put together from command-line options."""

import datetime as dt
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from evalqc.errors import SettingsError
from evalqc.extract.values.audiograms import name_sides
from evalqc.report.context import ReportContext
from evalqc.report.page import render_report
from evalqc.study.settings import Study, parse_study
from evalqc.study.settings.loading import read_document
from evalqc.study.settings.outcomes import with_events
from evalqc.study.settings.overrides import apply_setting, read_value
from evalqc.study.store.disk import sha256_of
from evalqc.study.store.manifest import software_versions
from evalqc.tasks.pipeline import Analysis

# Nobody has described this file, so repeated rows are replicates, and only a file that is mostly unusable is refused.
_LENIENT = {"allow_repeats": True, "max_bad_share": 0.5}


def one_off_study(
    file: Path,
    sections: Mapping[str, Mapping[str, Any]],
    outcomes: Sequence[str],
    settings: Sequence[str],
    study_file: Path | None,
    kinds: Sequence[str] = (),
    exposures: Sequence[str] = (),
) -> Study:
    """Options that are None are left as the study file, or the default, has them."""
    study_file = study_file and study_file.expanduser().absolute()
    document: dict[str, Any] = {"name": file.name, "validation": dict(_LENIENT)}
    if study_file:  # the options may supply what it lacks
        document = read_document(study_file)
    for section, given in sections.items():
        if not isinstance(document.setdefault(section, {}), dict):
            raise SettingsError(f"`{section}` in the study file should be a section. Write [{section}].")
        document[section] |= {key: value for key, value in given.items() if value is not None}
    if outcomes:
        document["outcomes"] = dict(map(read_outcome_option, outcomes))
    if (kinds or exposures) and "outcomes" in document:
        kind, exposure = (_by_outcome(options, document["outcomes"]) for options in (kinds, exposures))
        document["outcomes"] = with_events(document["outcomes"], kind, exposure)
    for setting in settings:
        apply_setting(document, setting)
    if not study_file and ("evaluator" not in document["columns"] or "outcomes" not in document):
        raise SettingsError("Name the columns with --evaluator and --outcome, or give a study file with --study.")
    return parse_study(document, study_file or Path.cwd() / "the options")


def one_off_report(study: Study, analysis: Analysis, file: Path) -> str:
    context = ReportContext(
        study=study,
        created_at=dt.datetime.now(dt.UTC),
        as_of=study.schedule.today(),
        notes=analysis.ingested.notes,
        extract_hashes={file.name: sha256_of(file)} if file.is_file() else {},
        rows_read=analysis.ingested.rows_read,
        rows_skipped=analysis.ingested.rows_skipped,
        versions=software_versions(),
    )
    return render_report(analysis.tables, context)


def split_names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def split_codes(text: str | None) -> list[Any] | None:
    names = split_names(text)
    return None if names is None else [read_value(name) for name in names]


def read_outcome_option(option: str) -> tuple[str, str | dict[str, str]]:
    name, _, listed = option.rpartition("=")
    columns = split_names(listed)
    if not columns:
        raise SettingsError("--outcome needs a column's name.")
    if len(columns) == 1:
        return name or columns[0], columns[0]
    return name or ", ".join(columns), dict(zip(name_sides(columns), columns, strict=True))


def _by_outcome(options: Sequence[str], outcomes: Mapping[str, Any]) -> str | dict[str, str] | None:
    """VALUE is for every outcome, and NAME=VALUE for one."""
    named = {name: value for name, _, value in (option.rpartition("=") for option in options)}
    if "" not in named:
        return named or None
    for_all = named.pop("")
    return dict.fromkeys(outcomes, for_all) | named if named else for_all
