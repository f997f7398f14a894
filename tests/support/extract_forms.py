"""The ways a study might save one table. Each form writes a frame, wide or long, into a folder.

A form returns the keys that its study file needs under [extract], `path` among them.
"""

import csv
import gzip
import os
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat

from support.extracts import THRESHOLDS

BASELINE = ["age", "sex", "self_rated"]
FORMS = {}


def form(function):
    FORMS[function.__name__] = function
    return function


def _values(frame):
    return [name for name in frame if name in (*THRESHOLDS, "threshold")]


def _csv(frame, folder, name="extract.csv", **options):
    frame.to_csv(folder / name, index=False, **options)
    return {"path": name}


def _with_dates(frame):
    return frame.assign(test_date=pd.to_datetime(frame["test_date"]).dt.date)


def _retyped(frame, spell):
    return frame.assign(**{name: frame[name].map(spell, na_action="ignore") for name in _values(frame)})


def _text_form(name, file="extract.csv", **options):
    FORMS[name] = lambda frame, folder: _csv(frame, folder, file, **options)


def _date_form(name, pattern):
    FORMS[name] = lambda frame, folder: _csv(
        frame.assign(test_date=pd.to_datetime(frame["test_date"]).dt.strftime(pattern)), folder
    )


_text_form("plain")
_text_form("tsv", "extract.tsv", sep="\t")
_text_form("pipes", "extract.txt", sep="|")
_text_form("spaces", "extract.txt", sep=" ", na_rep="NA")
_text_form("from_r", quoting=csv.QUOTE_NONNUMERIC, na_rep="NA")
_text_form("bom_crlf", encoding="utf-8-sig", lineterminator="\r\n")
_text_form("utf16", "extract.txt", encoding="utf-16", sep="\t")
_text_form("utf16_unmarked", encoding="utf-16-le")
_text_form("decimal_commas", sep=";", decimal=",")
_date_form("day_first", "%d/%m/%Y")
_date_form("month_first", "%m/%d/%y %I:%M %p")
_date_form("sas_dates", "%d%b%Y")
_date_form("written_dates", "%A, %B %d, %Y")


@form
def code_page(frame, folder):
    return _csv(frame.assign(comment="très bien – 5 €"), folder, encoding="cp1252")


@form
def excel_serials(frame, folder):
    return _csv(
        frame.assign(test_date=(pd.to_datetime(frame["test_date"]) - pd.Timestamp("1899-12-30")).dt.days), folder
    )


@form
def titles_and_notes(frame, folder):
    lines = frame.to_csv(index=False).splitlines()
    padding = "," * (frame.shape[1] - 1)
    titles, notes = ["Hearing study, nightly export", ""], ["", "Exported by,the data manager", f"End of file{padding}"]
    (folder / "extract.csv").write_text("\n".join([*titles, *lines[:9], "", padding, lines[0], *lines[9:], *notes]))
    return {"path": "extract.csv"}


@form
def untidy_headers(frame, folder):
    return _csv(frame.rename(columns=lambda name: f" {name.swapcase().replace('_', ' ')}\xa0"), folder)


@form
def untidy_ids(frame, folder):
    sloppy = np.arange(len(frame)) % 7 == 0
    evaluators = frame["audiologist"].mask(sloppy, frame["audiologist"].str.replace("A", " a "))
    participants = frame["participant"].astype(str).mask(sloppy, frame["participant"].astype(float).astype(str))
    return _csv(frame.assign(audiologist=evaluators, participant=participants), folder)


@form
def typed_notations(frame, folder):
    frame = _retyped(frame, lambda v: {666: "NR", 888: "CNT"}.get(v) or f"{v:.0f} dB".replace("-", "−"))
    if "ear" in frame:
        turn = np.arange(len(frame)) % 3
        ears = {"L": ("left", "AS", "l"), "R": ("Right", "AD", "R")}
        frame["ear"] = [ears[ear][i] for ear, i in zip(frame["ear"], turn, strict=True)]
        spellings = ([f"{f / 1000:g}k", f"{f / 1000:g} kHz", f"{f} Hz"] for f in frame["frequency"])
        frame["frequency"] = [options[i] for options, i in zip(spellings, turn, strict=True)]
    return _csv(frame, folder)


@form
def censored(frame, folder):
    return _csv(_retyped(frame, lambda v: {666: ">110", 888: "dnt"}.get(v, v)), folder)


@form
def gzipped(frame, folder):
    (folder / "extract.csv.gz").write_bytes(gzip.compress(frame.to_csv(index=False).encode(), 1))
    return {"path": "extract.csv.gz"}


@form
def zipped(frame, folder):
    with zipfile.ZipFile(folder / "extract.zip", "w") as archive:
        archive.writestr("export/data.csv", frame.to_csv(index=False))
        archive.writestr("export/README.txt", "What the columns mean")
        archive.writestr("__MACOSX/export/._data.csv", "\0")
    return {"path": "extract.zip"}


@form
def parquet(frame, folder):
    _with_dates(frame).astype({"participant": float, "sex": "category"}).to_parquet(folder / "extract.parquet")
    return {"path": "extract.parquet"}


@form
def excel(frame, folder):
    book = openpyxl.Workbook(write_only=True)
    book.create_sheet("About").append(["Hearing study"])
    sheet = book.create_sheet("Audiograms")
    cells = _with_dates(frame).astype(object)
    for row in (["Audiograms"], [], list(frame), *cells.where(cells.notna(), None).to_numpy().tolist()):
        sheet.append(row)
    book.save(folder / "extract.xlsx")
    return {"path": "extract.xlsx"}


@form
def sas_transport(frame, folder):
    pyreadstat.write_xport(_with_dates(frame), folder / "extract.xpt")
    return {"path": "extract.xpt"}


def _coded(frame):
    labels = {}
    frame = _with_dates(frame)
    for name in frame.columns.intersection(["audiologist", "sex", "self_rated", "ear"]):
        codes, names = pd.factorize(frame[name])
        frame[name] = np.where(codes < 0, np.nan, codes + 1)
        labels[name] = dict(enumerate(names, 1))
    return frame, labels


@form
def spss(frame, folder):
    frame, labels = _coded(_retyped(frame, lambda v: -99 if v == 888 else v))
    missing = {name: [-99, 666] for name in _values(frame)}
    pyreadstat.write_sav(frame, folder / "extract.sav", variable_value_labels=labels, missing_ranges=missing)
    return {"path": "extract.sav"}


@form
def stata(frame, folder):
    frame, labels = _coded(_retyped(frame, lambda v: {666: "n", 888: "c"}.get(v, v)))
    special = {name: ["n", "c"] for name in _values(frame) if frame[name].dtype == object}
    labels |= {name: {"n": "No response"} for name in special}
    pyreadstat.write_dta(frame, folder / "extract.dta", variable_value_labels=labels, missing_user_values=special)
    return {"path": "extract.dta"}


def redcap_rows(frame):
    """Baseline covariates in an event of their own, and the audiogram as a repeating instrument."""
    baseline = frame[["participant", *BASELINE]].drop_duplicates().assign(redcap_event_name="enrolment_arm_1")
    visits = frame.drop(columns=BASELINE).assign(
        redcap_event_name="visit_arm_1", redcap_repeat_instrument="audiogram", redcap_repeat_instance=1
    )
    return pd.concat([baseline, visits]).sort_values("participant", kind="stable")


@form
def redcap_raw(frame, folder):
    return _csv(redcap_rows(frame), folder)


@form
def redcap_labels(frame, folder):
    rows = redcap_rows(frame).rename(columns=lambda name: name.removeprefix("redcap_").replace("_", " ").title())
    for _ in range(2):
        rows.insert(rows.shape[1], "Complete?", "Complete", allow_duplicates=True)
    return _csv(rows, folder, encoding="utf-8-sig")


@form
def corrected_nights(frame, folder):
    half = len(frame) // 2
    first = frame[: half + 10].copy()
    first.loc[half:, _values(frame)] = 55
    _csv(first, folder, "night1.csv")
    os.utime(folder / "night1.csv", (1e9, 1e9))
    _csv(frame[half:], folder, "night2.csv", sep=";", decimal=",")
    return {"path": "night*.csv", "files": "all"}


@form
def joined(frame, folder):
    people = frame[["participant", *BASELINE]].drop_duplicates()[::-1]
    people.rename(columns={"participant": "SEQN"}).astype({"SEQN": float}).to_parquet(folder / "people.parquet")
    return _csv(frame.drop(columns=BASELINE), folder) | {"join": {"path": "people.parquet", "participant": "SEQN"}}


@form
def sql(frame, folder):
    with closing(sqlite3.connect(folder / "study.db")) as database:
        frame.to_sql("audiograms", database, index=False)
    return {"sql": {"url": "sqlite:///study.db", "query": "SELECT * FROM audiograms WHERE audiologist LIKE 'A%'"}}
