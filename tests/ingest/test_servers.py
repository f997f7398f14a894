"""SQL and the REDCap API."""

import sqlite3
import traceback
from contextlib import closing
from types import SimpleNamespace
from unittest import mock

import pandas as pd
import pytest

from evalqc.errors import ExtractMissingError, InputError, MissingColumnsError, SettingsError, SourceUnavailableError
from evalqc.extract.measurements import load
from evalqc.extract.sources import fetch, redcap_client, retrying
from support.extract_forms import FORMS, redcap_rows
from support.extracts import MINIMAL, comparable, listed, simulated_audiograms, study_in
from support.redcap_server import OUT_OF_MEMORY, TOKEN, Project, serving

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(retrying, "FIRST_PAUSE_SECONDS", 0)
    monkeypatch.setattr(redcap_client, "SECONDS_BETWEEN_REQUESTS", 0)
    monkeypatch.setenv("QC_TOKEN", TOKEN)


def whole_text(caught):
    return "".join(traceback.format_exception(caught.value))


@pytest.fixture
def database(tmp_path):
    with closing(sqlite3.connect(tmp_path / "study.db", isolation_level=None)) as connection:
        connection.executescript("CREATE TABLE t (id, rater, y); INSERT INTO t VALUES ('007', 7.0, 5), (8, 7, 'NR');")
        yield connection


def query_study(folder, query, url="sqlite:///study.db", **extract):
    sections = {"columns": {"evaluator": "rater"}, "values": {"preset": "audiometry"}}
    return study_in(folder, MINIMAL, extract={"sql": {"url": url, "query": query}, **extract}, **sections)


def test_a_query_with_mixed_types_and_its_url_in_the_environment(database, tmp_path, monkeypatch):
    monkeypatch.setenv("QC_DATABASE", "sqlite:///study.db")
    ingested = load(query_study(tmp_path, "SELECT * FROM t WHERE id != ':a%'", "env:QC_DATABASE"))
    assert [listed(ingested, name) for name in ("participant", "evaluator", "value")] == [
        ["007", "8"],
        ["7"] * 2,
        [5, 120],
    ]


def test_the_same_rows_in_any_order_give_the_same_bytes(database, tmp_path):
    answers = [
        fetch(query_study(tmp_path, f"SELECT * FROM t ORDER BY y {o}"), tmp_path)[0].path.read_bytes()
        for o in ("ASC", "DESC")
    ]
    assert answers[0] == answers[1]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT age FROM t", "does not know `age`"),
        ("SELECT timeout_at FROM t", r"does not know `timeout_at` \(code SQLITE_ERROR\)"),
        ("SELECT id, id FROM t", "two columns called `id`"),
        ("DELETE FROM t RETURNING id", "one SELECT"),
        ("SELECT json_extract('{}', id) FROM t", "refused extract.sql.query"),
    ],
)
def test_a_bad_query_changes_and_quotes_nothing(query, message, database, tmp_path):
    with pytest.raises(InputError, match=message) as caught:
        load(query_study(tmp_path, query))
    assert "007" not in whole_text(caught)
    assert database.execute("SELECT count(*) FROM t").fetchone() == (2,)


def test_a_locked_database_is_tried_again(database, tmp_path, monkeypatch):
    database.execute("BEGIN EXCLUSIVE")
    study = query_study(tmp_path, "SELECT * FROM t", "sqlite:///study.db?timeout=0.01")
    with pytest.raises(SourceUnavailableError, match=r"busy.*3 time"):
        load(study)
    monkeypatch.setattr(retrying.time, "sleep", lambda seconds: database.rollback())
    assert load(study).rows_read == 2


def test_a_query_that_hangs_is_given_up(database, tmp_path):
    database.execute("BEGIN EXCLUSIVE")
    with pytest.raises(SourceUnavailableError, match="did not answer"):
        load(query_study(tmp_path, "SELECT * FROM t", attempts=1, timeout_seconds=0.05))


@pytest.mark.parametrize(
    ("url", "message"),
    [("nodriver://user:hunter2@/db", "No database driver"), ("hunter2", "not a SQLAlchemy URL"), ("", "not set")],
)
def test_a_bad_url_is_explained_and_not_shown(url, message, tmp_path, monkeypatch):
    monkeypatch.setenv("QC_DATABASE", url)
    with pytest.raises(SettingsError, match=message) as caught:
        load(query_study(tmp_path, "SELECT 1", "env:QC_DATABASE"))
    assert "hunter2" not in whole_text(caught)


HANDSHAKE_CUT_OFF = (
    "[08001] TCP Provider: Error code 0x2746 (10054) (SQLDriverConnect); "
    "[08001] Client unable to establish connection because of an error during handshakes before login (26)"
)
CERTIFICATE_REFUSED = (
    "[08001] SSL Provider: [error:0A000086:SSL routines::certificate verify failed] (-1) (SQLDriverConnect)"
)


@pytest.mark.parametrize(
    ("dialect", "said", "message", "tries"),
    [
        ("mysql", (1045, "Access denied for user 'qc'@'h' (using password: YES)"), "user, password", 1),
        ("mariadb", (1045, "Accès refusé pour l'utilisateur: 'qc'@'h' (mot de passe: OUI)"), "user, password", 1),
        ("mysql", (3118, "Access denied for user 'qc'@'h'. Account is locked."), "is locked", 1),
        ("mysql", (1130, "Host 'h' is not allowed to connect to this MySQL server"), "does not admit", 1),
        ("mysql", (2003, "Can't connect to MySQL server on 'password-db' (timed out)"), "cannot be reached", 3),
        ("mssql", ("28000", "[28000] Fehler bei der Anmeldung für 'qc'. (18456) (SQLDriverConnect)"), "password", 1),
        ("mssql", ("42000", "[42000] Das Kennwort ist abgelaufen. (18487) (SQLDriverConnect)"), "has expired", 1),
        ("mssql", ((18456, "用户 'qc' 登录失败。".encode()),), "user, password", 1),
        ("mssql", ("HYT00", "[HYT00] Login timeout expired (0) (SQLDriverConnect)"), "cannot be reached", 3),
        ("mssql", ("08001", HANDSHAKE_CUT_OFF), r"cannot be reached \(code 10054, 26, 08001\)", 3),
        ("mssql", ("08001", CERTIFICATE_REFUSED), r"no encrypted .*code 0A000086.*Encrypt", 1),
        ("oracle", (SimpleNamespace(code=28000),), "is locked", 1),
        ("oracle", (SimpleNamespace(full_code="DPY-3001"),), r"thin mode.*\(code DPY-3001\)", 1),
        ("oracle", (SimpleNamespace(full_code="DPY-3010"),), r"too old.*\(code DPY-3010\)", 1),
        ("oracle", (SimpleNamespace(full_code="DPY-3015"),), r"old form.*set the password again", 1),
        ("mysql", (9999, "The password server is starting"), r"connection .* failed \(code 9999\)", 3),
        ("other", (7, "Access denied for user 'qc'"), "user, password", 1),
    ],
)
def test_a_refusal_is_known_by_its_code_and_not_tried_again(dialect, said, message, tries, tmp_path, monkeypatch):
    """SQLite's driver stands in for the others, with an error of their shape."""
    connect = mock.Mock(side_effect=sqlite3.OperationalError(*said))
    monkeypatch.setattr("sqlite3.dbapi2.connect", connect)
    monkeypatch.setattr("sqlalchemy.URL.get_backend_name", lambda url: dialect)
    with pytest.raises((SettingsError, SourceUnavailableError), match=message):
        load(query_study(tmp_path, "SELECT 1", "sqlite://"))
    assert connect.call_count == tries


@pytest.mark.parametrize(
    ("said", "error", "message"),
    [
        (
            "[42000] Der Dienst hat einen Fehler. (40197) (SQLExecDirectW)",
            SourceUnavailableError,
            "busy.*40197.*3 time",
        ),
        ("[42000] Cannot convert '(70732); x' to int. (245) (SQLExecDirectW)", InputError, r"\(code 245, 42000\)"),
    ],
)
def test_a_failed_query_is_known_by_its_code_and_no_value_passes_for_one(said, error, message, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "sqlalchemy.engine.default.DefaultDialect.do_execute_no_params",
        mock.Mock(side_effect=sqlite3.OperationalError("42000", said)),
    )
    monkeypatch.setattr("sqlalchemy.URL.get_backend_name", lambda url: "mssql")
    with pytest.raises(error, match=message):
        load(query_study(tmp_path, "SELECT 1", "sqlite://"))


def test_a_missing_database_file_is_not_created(tmp_path):
    with pytest.raises(ExtractMissingError):
        load(query_study(tmp_path, "SELECT 1"))
    assert not list(tmp_path.iterdir())


@pytest.fixture
def project():
    frame = simulated_audiograms().assign(surname="private")
    frame = frame.assign(sex=frame["sex"].map({"female": "0", "male": "1"}), audiologist=frame["audiologist"].str[2:])
    choices = {"sex": "0, female | 1, male", "audiologist": " | ".join(f"{n}, A0{n}" for n in range(1, 5))}
    project = Project(redcap_rows(frame), choices)
    with serving(project) as project.url:
        yield project


def redcap_study(folder, project, columns=None, **keys):
    return study_in(
        folder, extract={"redcap": {"url": project.url, "token": "env:QC_TOKEN", **keys}}, columns=columns or {}
    )


def assert_reads_as_the_file(study, folder):
    from_file = load(study_in(folder, extract=FORMS["redcap_raw"](simulated_audiograms(), folder)))
    pd.testing.assert_frame_equal(comparable(load(study)), comparable(from_file))


@pytest.mark.parametrize(("keys", "requests"), [({"batch_size": 25}, 6), ({"report_id": 7}, 3)])
def test_records_and_reports_arrive_with_their_labels(keys, requests, project, tmp_path):
    assert_reads_as_the_file(redcap_study(tmp_path, project, **keys), tmp_path)
    assert len(project.requests) == requests


def test_only_the_fields_in_use_leave_redcap(project, tmp_path):
    sources = fetch(redcap_study(tmp_path, project), tmp_path)
    stored = "".join(source.name + source.path.read_text() for source in sources)
    assert "70001" in stored
    assert "private" not in stored
    assert TOKEN not in stored


def test_a_misspelled_field_gets_a_suggestion(project, tmp_path):
    with pytest.raises(MissingColumnsError, match="is it `audiologist`"):
        load(redcap_study(tmp_path, project, {"evaluator": "audiologst"}))


def test_batches_shrink_when_redcap_runs_out_of_memory(project, tmp_path):
    project.most_records = 20
    project.faults = [None, None, (500, OUT_OF_MEMORY)]
    assert_reads_as_the_file(redcap_study(tmp_path, project), tmp_path)


def test_passing_faults_are_retried(project, tmp_path):
    project.faults = [(503, ""), (None, ""), None, (429, ""), (200, "<html>Offline</html>"), None, (200, "a,b\n1")]
    assert_reads_as_the_file(redcap_study(tmp_path, project), tmp_path)


def test_a_lasting_fault_is_given_up(project, tmp_path):
    project.faults = [(500, "record 70001")] * 9
    with pytest.raises(SourceUnavailableError, match="HTTP 500") as caught:
        load(redcap_study(tmp_path, project))
    assert len(project.requests) == 3
    assert "70001" not in whole_text(caught)


def test_a_wrong_token_is_tried_once_and_not_shown(project, tmp_path, monkeypatch):
    monkeypatch.setenv("QC_TOKEN", "WRONGTOKEN")
    with pytest.raises(SettingsError, match="refused the token") as caught:
        load(redcap_study(tmp_path, project))
    assert len(project.requests) == 1
    assert "WRONGTOKEN" not in whole_text(caught)


@pytest.mark.parametrize("status", [307, 400, 401, 404, 406, 501])
def test_refusals_and_redirects_end_the_export(status, project, tmp_path):
    project.faults = [(status, "")]
    with pytest.raises(SettingsError, match=f"HTTP {status}"):
        load(redcap_study(tmp_path, project))
    assert len(project.requests) == 1


def test_a_project_without_records(project, tmp_path):
    project.records = project.records[:0]
    with pytest.raises(ExtractMissingError, match="no records"):
        load(redcap_study(tmp_path, project))


OFFLINE = "Sorry, we could not connect to the database."


@pytest.mark.parametrize("body", ["", "\n", OFFLINE, f"CRITICAL ERROR: {OFFLINE}", "participant\n70026\n"])
@pytest.mark.parametrize("request_number", [0, 3])
def test_an_answer_with_status_200_is_not_taken_on_trust(body, request_number, project, tmp_path):
    project.faults = [None] * request_number + [(200, body if request_number else body[:12])]
    assert_reads_as_the_file(redcap_study(tmp_path, project, batch_size=25), tmp_path)


@pytest.mark.parametrize("answer", [(504, "Gateway Timeout"), (200, "")])
def test_a_batch_that_is_too_much_is_halved(answer, project, tmp_path):
    project.most_records, project.when_too_many = 20, answer
    assert_reads_as_the_file(redcap_study(tmp_path, project), tmp_path)


def test_a_batch_that_never_comes_fails_the_export(project, tmp_path):
    project.most_records, project.when_too_many = 0, (200, "")
    with pytest.raises(SourceUnavailableError, match="left out 1 of the 1 record"):
        load(redcap_study(tmp_path, project, batch_size=2))


def test_a_record_deleted_during_the_export_is_no_fault(project, tmp_path):
    listed_ids = pd.DataFrame({"participant": [*project.records["participant"].unique(), 79999]})
    project.faults = [None, (200, listed_ids.to_csv(index=False))]
    assert_reads_as_the_file(redcap_study(tmp_path, project), tmp_path)


def test_hashed_ids_point_to_the_export_rights(project, tmp_path):
    project.hashes_ids = True
    with pytest.raises(SettingsError, match="Full Data Set export right"):
        load(redcap_study(tmp_path, project))


def test_a_field_with_thousands_of_choices(project, tmp_path):
    project.choices["surname"] = " | ".join(f"{n}, Choice number {n}" for n in range(10_000))
    assert_reads_as_the_file(redcap_study(tmp_path, project), tmp_path)


def test_choices_are_categories_and_the_projects_codes_are_missing(tmp_path):
    records = {"id": ["-999", "2", "3"], "by": ["1", "UNK", "1"], "y": [5, 6, -999], "age": [-999, 40, 50]}
    project = Project(pd.DataFrame(records | {"cups": ["UNK", "1", "2"]}), {"by": "1, AB", "cups": "1, 1 | 2, 2+"})
    project.missing_codes = "UNK, Unknown | -999, Not asked"
    with serving(project) as url:
        extract = {"redcap": {"url": url, "token": "env:QC_TOKEN"}}
        ingested = load(study_in(tmp_path, MINIMAL, extract=extract, columns={"covariates": ["age", "cups"]}))
    assert listed(ingested, "participant") == ["-999", "2", "3"]
    assert (listed(ingested, "evaluator"), listed(ingested, "unknown")[1]) == (["AB", None, "AB"], "evaluator")
    assert listed(ingested, "status") == ["measured", "measured", "declared_missing"]
    assert (listed(ingested, "covariate:age"), listed(ingested, "covariate:cups")) == (
        [None, 40, 50],
        [None, "1", "2+"],
    )


def test_a_field_that_the_export_rights_hold_back(project, tmp_path):
    project.faults = [None, (200, project.records.drop(columns="test_date").to_csv(index=False))]
    with pytest.raises(MissingColumnsError, match=r"no column `test_date`\. REDCap did not export it"):
        load(redcap_study(tmp_path, project, report_id=7))
