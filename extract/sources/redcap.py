"""A REDCap project's records, as CSV. Only the fields that the study uses leave REDCap."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from pathlib import Path

from evalqc.errors import ExtractMissingError, SettingsError, SourceUnavailableError
from evalqc.extract.names import header_key
from evalqc.extract.rows.dictionary import CHOICES, FIELD, MISSING_CODES, TYPE
from evalqc.extract.rows.layout import possible_columns
from evalqc.extract.sources.redcap_client import RedcapClient, Rows, TooMuchAtOnce
from evalqc.extract.sources.retrying import TransientError
from evalqc.extract.sources.source import Source
from evalqc.extract.values.notations import SIDE_NAMES
from evalqc.study.settings import Study
from evalqc.study.settings.base import resolve_secret
from evalqc.study.settings.extract import Redcap, is_private_channel
from evalqc.study.settings.network import http_client

_CODES_AND_POINTS = {"rawOrLabel": "raw", "rawOrLabelHeaders": "raw", "csvDelimiter": ",", "decimalCharacter": "."}
_HASHED = re.compile(r"[0-9a-f]{32}")
_NO_RECORDS = "REDCap has no records for this token. Check the project and its data access group."
_EXPORT_RIGHTS = (
    "REDCap hides the record ids from this token, because its user's export rights are De-Identified or remove "
    "identifiers. Give that user the Full Data Set export right, under User Rights."
)


def fetch_redcap(redcap: Redcap, study: Study, into: Path) -> list[Source]:
    url, token = resolve_secret(redcap.url, "extract.redcap.url"), resolve_secret(redcap.token, "extract.redcap.token")
    if not is_private_channel(url):
        raise SettingsError("extract.redcap.url should start with https://, so that the token travels encrypted.")
    with http_client(study, url) as http:
        client = RedcapClient(http, url, token, study.extract.attempts, study.extract.timeout_seconds)
        dictionary = _as_records(client.export("metadata", _has_rows))
        if not dictionary[0].keys() >= {FIELD, TYPE, CHOICES, "form_name"}:
            raise SettingsError("extract.redcap.url gave no data dictionary. Check that it is REDCap's API address.")
        if redcap.report_id:
            answers = [_export_records(client, "report", report_id=str(redcap.report_id), **_CODES_AND_POINTS)]
        else:
            answers = list(_in_batches(client, _fields_used(dictionary, study), redcap.batch_size))
        if codes := _missing_codes(client):
            dictionary.append({FIELD: "", TYPE: MISSING_CODES, CHOICES: codes})
    header = list(dict.fromkeys(name for rows in answers for name in rows[0]))
    return [
        _write("extract", into / "redcap.csv", header, (row for rows in answers for row in _as_records(rows))),
        _write("dictionary", into / "redcap-dictionary.csv", [FIELD, TYPE, CHOICES], dictionary),
    ]


def _has_rows(rows: Rows) -> None:
    if len(rows) < 2:
        raise TransientError("REDCap answered with nothing, or with an error instead of data")


def _export_records(client: RedcapClient, content: str, **parameters: object) -> Rows:
    """An empty answer is believed only when every attempt gives it."""
    answers: list[Rows] = []

    def check(rows: Rows) -> None:
        answers.append(rows)
        _has_rows(rows)

    try:
        return client.export(content, check, **parameters)
    except SourceUnavailableError:
        if len(answers) == client.attempts and not any(" " in name for rows in answers for row in rows for name in row):
            raise ExtractMissingError(_NO_RECORDS) from None
        raise


def _missing_codes(client: RedcapClient) -> str:
    """As `UNK, Unknown | -999, Not asked`. Older versions of REDCap have none, or refuse the question."""
    try:
        return _as_records(client.export("project", _has_rows))[0].get("missing_data_codes", "")
    except SettingsError:
        return ""


def _fields_used(dictionary: list[dict[str, str]], study: Study) -> list[str]:
    """The record id, which is the dictionary's first field, then the others. A checkbox's columns are FIELD___CODE."""
    wanted = {header_key(name.split("___")[0]) for name in (*possible_columns(study), *SIDE_NAMES)}
    names = [*(field[FIELD] for field in dictionary), *(f"{field['form_name']}_complete" for field in dictionary)]
    return list(dict.fromkeys([names[0], *(name for name in names if header_key(name) in wanted)]))


def _in_batches(client: RedcapClient, fields: list[str], size: int) -> Iterator[Rows]:
    ids = _list_ids(client, fields[0])
    while ids:
        batch, lacking = ids[:size], list[str]()
        check = partial(_has_records, id_field=fields[0], asked=batch, lacking=lacking)
        options = {"type": "flat", "exportDataAccessGroups": "true", **_CODES_AND_POINTS}
        try:
            yield client.export("record", check, fields=fields, records=batch, **options)
        except (TooMuchAtOnce, SourceUnavailableError) as error:
            if not lacking and not isinstance(error, TooMuchAtOnce):
                raise
            # Records may have been deleted since they were listed. If not, REDCap may be short of memory.
            existing = set(_list_ids(client, fields[0]) if lacking else ids)
            ids = [each for each in ids if each in existing]
            if existing.issuperset(batch) and not (size := len(batch) // 2):
                raise
        else:
            ids = ids[len(batch) :]


def _list_ids(client: RedcapClient, id_field: str) -> list[str]:
    header, *rows = _export_records(client, "record", type="flat", fields=[id_field], csvDelimiter=",")
    if id_field not in header:
        if all(name.startswith("redcap_") for name in header):
            raise SettingsError(_EXPORT_RIGHTS)
        raise SourceUnavailableError("REDCap answered with an error instead of the record ids. Try again later.")
    return list(dict.fromkeys(row[header.index(id_field)] for row in rows))


def _has_records(rows: Rows, *, id_field: str, asked: Collection[str], lacking: list[str]) -> None:
    """`lacking` is left holding the ids that did not come."""
    came = {record.get(id_field) for record in _as_records(rows)}
    lacking[:] = [each for each in asked if each not in came]
    if len(lacking) == len(asked) and all(map(_HASHED.fullmatch, asked)):
        raise SettingsError(_EXPORT_RIGHTS)
    if lacking:
        raise TransientError(f"REDCap left out {len(lacking):,} of the {len(asked):,} record(s) asked for")


def _as_records(rows: Rows) -> list[dict[str, str]]:
    return [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]


def _write(role: str, target: Path, header: list[str], records: Iterable[dict[str, str]]) -> Source:
    with target.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, header, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(records)
    return Source(role, target.name, target, None)
