"""A SQL query's result, as Parquet."""

import datetime as dt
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
from evalqc.extract.sources.sql_faults import explain_failed_query, explain_failure_to_connect
from evalqc.study.settings import Study
from evalqc.study.settings.base import resolve_secret
from evalqc.study.settings.extract import Sql

_CELLS_PER_BATCH = 200_000
_SECONDS_TO_CANCEL = 10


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
    except (TypeError, ValueError) as error:
        raise explain_failure_to_connect(error, url) from None
    except (ImportError, sa.exc.ArgumentError):
        raise SettingsError(
            f"No database driver for {url.drivername} is installed, or the URL does not suit it. Install the driver "
            "beside evaluator-qc (evaluator-qc[postgres], pymysql, oracledb, or pyodbc with unixODBC) and name it, "
            "as in postgresql+psycopg://."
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
            raise explain_failure_to_connect(error, self._engine.url) from None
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
            raise explain_failed_query(error, self._engine.url, self._text) from None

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
