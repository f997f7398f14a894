"""Headers of two rows, cells that a workbook hides, and the quick way through a large file."""

import io
import zipfile
from unittest import mock

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evalqc.errors import InputError
from evalqc.extract.formats import Request, delimited, read_table
from evalqc.study.settings.extract import FileOptions
from evalqc.study.store.artifacts import conform
from support.extracts import WIDE, listed, read_text, simulated_audiograms

ROWS = "P1,AB,5,10,15,20\nP2,AB,25,30,35,40\nP3,AB,5,5,5,5\n"


@pytest.mark.parametrize(
    "header",
    [
        "id,by,Right,,Left,\n,,500,1000,500,1000\n",
        ",,Right,,Left,\nid,by,500,1000,500,1000\n",
        "Visit export\nid,by,Right,Right,Left,Left\nid,by,500,1000,500,1000\n",
        "id,by,right 500,right 1000,left 500,left 1000\nRecord,Tester,R low,R high,L low,L high\n",
        "id,by,right 500,right 1000,left 500,left 1000\n,,dB,dB,dB,dB\n",
    ],
)
def test_two_rows_above_the_data(header, tmp_path):
    ingested = read_text(tmp_path, header + ROWS, outcomes={"y": "left_500"})
    assert listed(ingested, "value") == [15, 35, 5]
    assert listed(ingested, "source_row")[0] == header.count("\n") + 1


@pytest.mark.parametrize("first", ["P0,AB,NR,CNT,DNT,NR", "P0,AB,5,5,5,5"])
def test_a_first_row_of_data_is_no_header(first, tmp_path):
    assert read_text(tmp_path, f"id,by,y,,c,d\n{first}\n{ROWS}").measurements["participant"][0] == "P0"


def open_document(rows):
    names = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {names} xmlns:calcext="urn:calcext"><office:body><office:spreadsheet>'
            f'<table:table table:name="Data">{"".join(f"<table:table-row>{row}</table:table-row>" for row in rows)}'
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return content.getvalue()


def test_error_and_merged_cells_of_an_open_document(tmp_path):
    def cell(text, more=""):
        return f'<table:table-cell office:value-type="string" {more}><text:p>{text}</text:p></table:table-cell>'

    error = 'office:string-value="" calcext:value-type="error"'
    rows = [
        cell("id") + cell("by") + cell("y"),
        cell("a") + cell("AB", 'table:number-rows-spanned="2"') + cell("#DIV/0!", error),
        cell("b") + "<table:covered-table-cell/>" + cell("#N/A", error),
    ]
    ingested = read_text(tmp_path, open_document(rows), name="x.ods")
    assert (listed(ingested, "evaluator"), listed(ingested, "unreadable")) == (["AB", "AB"], ["value", None])


def table_or_refusal(path, worthwhile_bytes):
    with mock.patch.object(delimited, "QUICK_FROM_BYTES", worthwhile_bytes):
        try:
            table = read_table(Request(path, path.name, FileOptions(delimiter=","), ["id", "by", "y"]))
        except InputError as error:
            return str(error)
    columns = {name: [None if pd.isna(cell) else cell for cell in column] for name, column in table.columns.items()}
    return vars(table) | {"columns": columns, "row_numbers": table.row_numbers.tolist()}


CELLS = st.sampled_from(
    ["7", "AB", "8.5", "é"] * 6 + ["", " ", " x", '"a,b"', '"a\n""b"', ' "q"', 'x"', '"', "id", "Total", "NA"]
)
LINES = st.one_of(*[st.lists(CELLS, min_size=4, max_size=4)] * 6, st.lists(CELLS, max_size=5)).map(",".join)


@settings(max_examples=120)
@given(
    st.sampled_from(["id,by,y,z", '\ufeff"id",by,y,z', ",id,by,y"]),
    st.lists(LINES, max_size=5),
    st.sampled_from(["\n", "\r\n"]),
)
def test_the_quick_reader_agrees_with_the_careful_one(tmp_path_factory, header, lines, ending):
    path = tmp_path_factory.getbasetemp() / "plain.csv"
    path.write_bytes(ending.join([header, *lines, ""]).encode())
    assert table_or_refusal(path, 0) == table_or_refusal(path, 10**9)


@pytest.mark.parametrize("quoting", [0, 2])
def test_an_ordinary_export_takes_the_quick_way_and_has_its_stored_types(quoting, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "QUICK_FROM_BYTES", 0)
    monkeypatch.setattr("evalqc.extract.formats.delimited.read_grid", pytest.fail)
    measurements = read_text(tmp_path, simulated_audiograms().to_csv(index=False, quoting=quoting), WIDE).measurements
    pd.testing.assert_frame_equal(measurements, conform("measurements", measurements), check_categorical=False)


def test_thousands_typed_as_text_in_a_workbook(tmp_path):
    content = io.BytesIO()
    pd.DataFrame({"id": ["a", "b"], "by": ["AB", "AB."], "y": ["3.163", "3.476,4"]}).to_excel(content, index=False)
    ingested = read_text(tmp_path, content.getvalue(), name="x.xlsx")
    assert (listed(ingested, "value"), listed(ingested, "evaluator")) == ([3163, 3476.4], ["AB", "AB"])
