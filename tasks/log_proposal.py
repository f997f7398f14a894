"""`init --controls`: add a device log to a study file, and try it."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from evalqc.errors import EvalqcError, ExtractMissingError, InputError, SettingsError
from evalqc.expectations.screening import check_plainly
from evalqc.extract.formats import Request, read_table
from evalqc.extract.proposal.device_log import propose_log
from evalqc.extract.proposal.study_file import with_controls
from evalqc.study.settings import parse_study
from evalqc.study.settings.controls import Controls
from evalqc.study.settings.overrides import apply_setting
from evalqc.tasks import device_log, pipeline

_OF_SOURCE = ("sheet", "member", "encoding", "delimiter", "decimal", "date_format")


def add_log(text: str, log: Path, output: Path, settings: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """The study file's text with [controls], and what was proposed and found. `settings` are `--set`'s, for it."""
    log, output = log.expanduser().absolute(), output.expanduser().absolute()
    if not log.is_file():
        raise ExtractMissingError(f"There is no file {log}. Check the path.")
    path = (log.relative_to(output.parent) if log.is_relative_to(output.parent) else log).as_posix()
    given: dict[str, Any] = {"controls": {"path": path}}
    for setting in settings:
        apply_setting(given, setting)
    document = tomllib.loads(text)
    source = {key: value for key, value in given["controls"].items() if key in ("path", *_OF_SOURCE)}
    study = parse_study(document | {"controls": source}, output)
    try:
        table = read_table(Request(log, log.name, study.controls or Controls(), None, "[controls]"))
    except PermissionError as error:
        raise InputError(f"{log} cannot be read: {error.strerror}. Check its permissions.") from None
    try:
        ingested = pipeline.read(study)
    except EvalqcError as error:
        raise SettingsError(f"The extract has to be readable before a device log is added. {error}") from None
    devices = ingested.measurements["device" if study.has_devices else "evaluator"].cat.categories
    proposed, questions = propose_log(table, log.name, study, devices)
    controls = {"path": path} | table.picked | proposed | given["controls"]
    study = parse_study(document | {"controls": controls}, output)
    tried = device_log.try_log(
        study, ingested.measurements, pipeline.Moment.now(study, with_repairs=False), check_plainly
    )
    return with_controls(text, controls, questions), {"settings": controls, "questions": questions, "dry_run": tried}
