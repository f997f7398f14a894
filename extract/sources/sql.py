"""A SQL query's result, as Parquet."""

import datetime as dt
import re
import threading
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import sqlalchemy as sa

from evalqc.errors import EvalqcError, ExtractMissingError, InputError, SettingsError
from evalqc.extract import limits
from evalqc.extract.native.values import as_text
from evalqc.extract.sources.retrying import TransientError, retry
from evalqc.extract.sources.source import Source
from evalqc.study.settings import Study
from evalqc.study.settings.base import resolve_secret
from evalqc.study.settings.extract import Sql

_BUSY = re.compile(r"is locked|deadlock|lock wait|timeout|timed out|could not serialize|conflict with recovery", re.I)
_UNKNOWN_NAME = re.compile(
    r"""(?:no such (?:table|column):|unknown column|invalid \w+ name|^(?:column|relation)) ["']?([\w.]+)""",
    re.I,
)
_CELLS_PER_BATCH = 200_000
_SECONDS_TO_CANCEL = 10

_NO_TLS = (
    "The database was reached, but no encrypted (TLS) connection could be made: its certificate is not trusted or is "
    "for another name, or it offers no TLS. Check the TLS options in extract.sql.url, such as sslmode and sslrootcert."
)
_WRONG = "The database refused the user, password or database in extract.sql.url."
_BARRED = (
    "The database refused the user in extract.sql.url: the account is locked, or its password has expired. "
    "Ask its administrator."
)
_NOT_ADMITTED = (
    "The database was reached, but does not admit this user from this machine, or not without TLS. "
    "Ask its administrator, and check sslmode in extract.sql.url."
)

_MYSQL: dict[str, set[object]] = {
    _WRONG: {1044, 1045, 1049, 1698},
    _BARRED: {1820, 1862, 3118, 3955, 4151},
    _NOT_ADMITTED: {1129, 1130},
    _NO_TLS: {2026, 3159},
}
# Servers answer in their own language, so a code is surer than words. A code that is text is an SQLSTATE.
_BY_CODE: dict[str, dict[str, set[object]]] = {
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
    "mssql": {_BARRED: {18470, 18486, 18487, 18488}, _WRONG: {4060, 18452, 18456, "28000"}},
    "oracle": {_BARRED: {28000, 28001}, _WRONG: {1005, 1017, 1045}},
}
_CODE_IN_ODBC_TEXT = re.compile(r"\((\d+)\)(?= \(SQL|;|$)")
# For drivers that give no code when they fail to connect, as PostgreSQL's do not.
_BY_WORDS = {
    _NO_TLS: r"certificate|handshake|(not support|requires?) (ssl|tls)|(ssl|tls) (error|routines|is required)",
    _WRONG: r"password|authenticat|access denied|login failed|logon denied|(role|database) .* not exist",
    _NOT_ADMITTED: r"pg_hba\.conf|not allowed to connect",
}


def fetch_sql(sql: Sql, study: Study, into: Path) -> Source:
    engine = _engine(resolve_secret(sql.url, "extract.sql.url"), study.folder)
    try:
        zone, seconds = ZoneInfo(study.schedule.timezone), study.extract.timeout_seconds
        table = retry(lambda: _Query(engine, sql.query, zone).answer_within(seconds), study.extract.attempts)
    finally:
        engine.dispose()
    target = into / "query.parquet"
    # A database may return the same rows in any order; sorted, they give the same bytes.
    pq.write_table(table.sort_by([(pc.field(name), "ascending") for name in table.column_names]), target)
    return Source("extract", target.name, target, None)


def _engine(address: str, folder: Path) -> sa.Engine:
    try:
        url = sa.make_url(address)
    except (sa.exc.ArgumentError, ValueError):
        raise SettingsError(
            'extract.sql.url is not a SQLAlchemy URL. It should be like "postgresql+psycopg://USER@HOST/DATABASE".'
        ) from None
    if url.get_backend_name() == "sqlite" and url.database and "uri" not in url.query:
        file = folder / Path(url.database).expanduser()
        if not file.is_file():
            raise ExtractMissingError(f"There is no database {file}. Check extract.sql.url.")
        url = url.set(database=f"file:{quote(str(file))}").update_query_dict({"mode": "ro", "uri": "true"})
    try:
        if url.get_dialect().is_async:
            raise SettingsError(f"extract.sql.url names the asynchronous driver {url.drivername}. Name a plain one.")
        return sa.create_engine(url, poolclass=sa.NullPool)
    except (ImportError, sa.exc.ArgumentError):
        raise SettingsError(
            f"No database driver for {url.drivername} is installed, or the URL does not suit it. Install the driver "
            "beside evaluator-qc (evaluator-qc[postgres], pymysql, pyodbc, oracledb) and name it, as in "
            "postgresql+psycopg://."
        ) from None


class _Query:
    """One attempt. Drivers share no time limit, so it runs in a thread, and is cancelled from outside."""

    def __init__(self, engine: sa.Engine, text: str, zone: ZoneInfo) -> None:
        self._engine, self._text, self._zone = engine, text, zone
        self._answer: Future[pa.Table] = Future()
        self._given_up = threading.Event()
        self._driver_connection: Any = None

    def answer_within(self, seconds: float) -> pa.Table:
        threading.Thread(target=self._ask, args=(seconds,), daemon=True).start()
        try:
            return self._answer.result(seconds)
        except TimeoutError:
            self._given_up.set()
        # To a server that no longer answers, the request to cancel can hang as well.
        canceller = threading.Thread(target=self._cancel, daemon=True)
        canceller.start()
        canceller.join(_SECONDS_TO_CANCEL)
        raise TransientError(f"The database did not answer within {seconds:g} seconds")

    def _cancel(self) -> None:
        for method in ("cancel_safe", "cancel", "interrupt"):  # psycopg, other drivers, SQLite
            with suppress(Exception):
                getattr(self._driver_connection, method)()
                return

    def _ask(self, seconds: float) -> None:
        try:
            self._answer.set_result(self._run(seconds))
        except Exception as error:
            self._answer.set_exception(error)

    def _run(self, seconds: float) -> pa.Table:
        try:
            connection = self._engine.connect()
        except Exception as error:
            raise why_not_connected(error, self._engine.dialect.name) from None
        try:
            with connection:  # never committed
                self._driver_connection = connection.connection.driver_connection
                if connection.dialect.name == "postgresql":
                    # The zone for the query's own casts to date; and a limit that holds even if this process is killed.
                    limit = str(round(1000 * (seconds + _SECONDS_TO_CANCEL)))
                    for name, value in {"TimeZone": self._zone.key, "statement_timeout": limit}.items():
                        connection.execute(sa.select(sa.func.set_config(name, value, True)))
                self._check_still_wanted()
                options = {"no_parameters": True, "stream_results": True}
                return self._collect(connection.exec_driver_sql(self._text, execution_options=options))
        except (EvalqcError, MemoryError):
            raise
        except Exception as error:
            raise _explained(error, self._text) from None

    def _check_still_wanted(self) -> None:
        if self._given_up.is_set():
            raise TimeoutError

    def _collect(self, result: sa.CursorResult[Any]) -> pa.Table:
        names = list(result.keys())
        limits.check_count("The query's result", len(names), limits.COLUMNS, "columns")
        if repeated := [name for position, name in enumerate(names) if name in names[:position]]:
            raise InputError(
                f"extract.sql.query gives two columns called `{repeated[0]}`. Leave one out, or rename it."
            )
        schema = pa.schema([(name, pa.large_string()) for name in names])
        batches, rows, size = [], 0, 0
        for part in result.partitions(max(1, _CELLS_PER_BATCH // len(names))):
            self._check_still_wanted()
            batches.append(
                pa.record_batch([list(map(self._spell, column)) for column in zip(*part, strict=True)], schema)
            )
            rows, size = rows + len(part), size + batches[-1].nbytes
            limits.check_count("The query's result", rows, limits.ROWS, "rows")
            limits.check_size("The query's result", size, limits.UNPACKED_BYTES)
        return pa.Table.from_batches(batches, schema).combine_chunks()

    def _spell(self, value: Any) -> str:
        return as_text(value.astimezone(self._zone) if isinstance(value, dt.datetime) and value.tzinfo else value)


def _explained(error: Exception, query: str) -> Exception:
    cause = getattr(error, "orig", None) or error
    if getattr(error, "connection_invalidated", False) or _BUSY.search(str(cause)):
        return TransientError("The database was busy or dropped the connection")
    name = _UNKNOWN_NAME.search(str(cause))
    detail = f"it does not know `{name[1]}`" if name and name[1].lower() in query.lower() else type(cause).__name__
    return InputError(
        f"The database refused extract.sql.query ({detail}). It should be one SELECT; try it in the database's own "
        "client, as the full message could quote study data."
    )


def why_not_connected(error: Exception, dialect: str) -> Exception:
    """A refusal is never tried again, since that can lock the account."""
    cause = getattr(error, "orig", None) or error
    parts = [part for argument in cause.args for part in (argument if isinstance(argument, tuple) else [argument])]
    said = " ".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts)
    codes = {getattr(part, "code", part) for part in parts[:1] if isinstance(part, int | str) or hasattr(part, "code")}
    codes |= {getattr(cause, "errno", None), *map(int, _CODE_IN_ODBC_TEXT.findall(said))}
    said = re.sub(r"\"[^\"]*\"|(?<!\w)'[^']*'", "NAME", said)  # a host or user may have any name
    reasons = [
        *(reason for reason, known in _BY_CODE.get(dialect, {}).items() if codes & known),
        *(reason for reason, words in _BY_WORDS.items() if re.search(words, said, re.IGNORECASE)),
    ]
    return SettingsError(reasons[0]) if reasons else TransientError("The database cannot be reached")
