"""Why a database failed, and whether to try again.

A driver's text can quote data or a secret, and is in the server's language. So the phase and the driver's codes decide,
and only the codes are shown.
"""

import errno
import re
import ssl
from collections.abc import Iterator
from dataclasses import dataclass

import sqlalchemy as sa

from evalqc.errors import InputError, SettingsError
from evalqc.extract.sources.retrying import TransientError


@dataclass(frozen=True)
class _Fault:
    """Only a `TransientError` is tried again. To repeat a refused login could lock the account."""

    error: type[Exception]
    cause: str
    remedy: str = ""


_UNREACHABLE = _Fault(TransientError, "The database cannot be reached")
_NOT_CONNECTED = _Fault(TransientError, "The connection to the database failed")
_BUSY = _Fault(TransientError, "The database was busy or dropped the connection")
_BAD_OPTION = _Fault(
    SettingsError,
    "The database driver does not accept {option} in extract.sql.url",
    "Each driver has its own options. For encryption, this one takes {tls}.",
)
_NO_FILE = _Fault(
    SettingsError,
    "A file that extract.sql.url names, such as a certificate, cannot be read",
    "Give its full path, and let this account read it.",
)
_NO_ODBC_DRIVER = _Fault(
    SettingsError,
    "The ODBC driver or data source in extract.sql.url is not installed on this machine",
    "Install it, and spell `driver=` as `odbcinst -q -d` lists it.",
)
_NO_SERVICE = _Fault(
    SettingsError,
    "The server was reached, but does not know the service name or SID in extract.sql.url",
    "Ask its administrator for the name, and give it as ?service_name=NAME. A database that is shut down looks alike.",
)
_NEEDS_ORACLE_CLIENT = _Fault(
    SettingsError,
    "This Oracle server is too old for the driver's thin mode, or asks for a feature that it lacks",
    "The usual one is native network encryption. Ask its administrator for a TLS (tcps) address, or export a file.",
)
_OLD_PASSWORD_FORM = _Fault(
    SettingsError,
    "Oracle keeps this user's password in an old form that the driver cannot use",
    "Ask its administrator to set the password again, so that it gets an 11G or 12C verifier.",
)
_NO_TLS = _Fault(
    SettingsError,
    "The database was reached, but no encrypted (TLS) connection could be made",
    "Its certificate is not trusted or is for another name, or one side has no TLS. In extract.sql.url, check {tls}.",
)
_WRONG_LOGIN = _Fault(SettingsError, "The database refused the user, password or database in extract.sql.url")
_BARRED = _Fault(
    SettingsError,
    "The database refused the user in extract.sql.url: the account is locked, or its password has expired",
    "Ask its administrator.",
)
_NOT_ADMITTED = _Fault(
    SettingsError,
    "The database was reached, but does not admit this user from this machine, or not without TLS",
    "Ask its administrator. For encryption, extract.sql.url takes {tls}.",
)
_NOT_PERMITTED = _Fault(
    InputError,
    "The user in extract.sql.url may not do what extract.sql.query asks",
    "It should be one SELECT. Check its names, and ask the database's administrator for the right to read them.",
)
_BAD_QUERY = _Fault(
    InputError,
    "The database refused extract.sql.query{name}",
    "It should be one SELECT; try it in the database's own client, as the full message could quote study data.",
)


@dataclass(frozen=True)
class _Database:
    """The codes of each fault are listed with spaces between them."""

    tls_options: str
    connecting: dict[_Fault, str]
    querying: dict[_Fault, str]
    has_codes_on_connecting: bool = True


_MYSQL = _Database(
    "ssl_ca",
    connecting={
        _WRONG_LOGIN: "1044 1045 1049 1698",
        _BARRED: "1820 1862 3118 3955 4151",
        _NOT_ADMITTED: "1129 1130",
        _NO_TLS: "2026 3159",
        _BUSY: "1040 1203 1226",
        _UNREACHABLE: "2002 2003 2005 2006 2013",
    },
    querying={_BUSY: "1053 1205 1213 1317 1927 1969 2006 2013 3024", _NOT_PERMITTED: "1142 1143"},
)
_AZURE_BUSY = "4221 10928 10929 40197 40501 40613 49918 49919 49920"
_DATABASES = {
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
    "mssql": _Database(
        "Encrypt and HostNameInCertificate",
        connecting={
            _BARRED: "18470 18486 18487 18488",
            _WRONG_LOGIN: "4060 18452 18456 28000",
            _NOT_ADMITTED: "40615",
            # OpenSSL's two codes for a certificate that does not verify, then those of Windows.
            _NO_TLS: "0A000086 1416F086 -2146893019 -2146893022 -2146762487",
            _BUSY: _AZURE_BUSY,
            _UNREACHABLE: "20002 20009 08001 08S01 HYT00",
            _NO_ODBC_DRIVER: "01000 IM002 IM003",
        },
        querying={_BUSY: f"1205 1222 08S01 HYT00 {_AZURE_BUSY}", _NOT_PERMITTED: "229 230"},
    ),
    "oracle": _Database(
        "the form USER:PASSWORD@/?dsn=tcps://HOST:PORT/SERVICE",  # beside a host, protocol=tcps is silently ignored
        connecting={
            _BARRED: "ORA-28000 ORA-28001",
            _WRONG_LOGIN: "ORA-01005 ORA-01017 ORA-01045 DPY-4001",
            _NO_SERVICE: "DPY-4000 DPY-4027 DPY-6001 DPY-6003 ORA-12154 ORA-12505 ORA-12514",
            _NEEDS_ORACLE_CLIENT: "DPY-3001 DPY-3010",
            _OLD_PASSWORD_FORM: "DPY-3015",
            _NO_TLS: "DPY-6002 DPY-6006 ORA-29024",
            _NO_FILE: "DPY-2018 DPY-4026",
            _BAD_OPTION: "DPY-4017 DPY-4018 DPY-4021",
            _BUSY: "DPY-4011 DPY-6000 ORA-01033",
            _UNREACHABLE: "DPY-6005",
        },
        querying={_BUSY: "DPY-4011 DPY-4024 ORA-00054 ORA-00060 ORA-01555 ORA-08177", _NOT_PERMITTED: "ORA-01031"},
    ),
    "postgresql": _Database(
        "sslmode and sslrootcert",
        connecting={},
        querying={_BUSY: "40001 40P01 55P03 57014 57P01 57P02 57P03", _NOT_PERMITTED: "42501"},
        has_codes_on_connecting=False,
    ),
    "sqlite": _Database(
        "nothing", connecting={_NO_FILE: "SQLITE_CANTOPEN"}, querying={_BUSY: "SQLITE_BUSY SQLITE_LOCKED"}
    ),
}
_ANY_OTHER = _Database(
    "the options in its manual", connecting={}, querying={_BUSY: "40001 08S01 HYT00"}, has_codes_on_connecting=False
)
# PostgreSQL's client library reports a failure to connect in words alone.
_WORDS_ON_CONNECTING = {
    _BAD_OPTION: r"invalid \w+ value",
    _NO_TLS: r"certificate|(not support|requires?) (ssl|tls)|(ssl|tls) (error|routines|is required)",
    _WRONG_LOGIN: r"password|authenticat|access denied|login failed|logon denied|(role|database) .* not exist",
    _NOT_ADMITTED: r"pg_hba\.conf|not allowed to connect",
    _UNREACHABLE: r"",
}
_SQLSTATE = re.compile(r"[0-9A-Z]{5}")
# pyodbc writes each record as "[SQLSTATE] text (number)", and the first is followed by the function that failed.
_CODE_IN_ODBC_TEXT = re.compile(r"\((-?[1-9]\d*)\)(?= \(SQL\w+\)|; \[\w{5}\]|$)|\[error:([0-9A-F]{8}):SSL")
_UNKNOWN_NAME = re.compile(
    r"""(?:no such (?:table|column):|unknown column|invalid \w+ name|^(?:column|relation)|^ORA-00904:) ["']?([\w.]+)""",
    re.IGNORECASE,
)


def explain_failure_to_connect(error: Exception, url: sa.URL) -> Exception:
    database = _DATABASES.get(url.get_backend_name(), _ANY_OTHER)
    text = _text_of(error)
    unknown = [f"the option `{option}`" for option in url.query if re.search(rf"[\"']{re.escape(option)}[\"']", text)]
    words = {"tls": database.tls_options, "option": unknown[0] if unknown else "an option"}
    return _to_error(_fault_on_connecting(error, database), error, words)


def explain_failed_query(error: Exception, url: sa.URL, query: str) -> Exception:
    database = _DATABASES.get(url.get_backend_name(), _ANY_OTHER)
    is_cut_off = getattr(error, "connection_invalidated", False)
    fault = _BUSY if is_cut_off else _look_up(error, database.querying) or _BAD_QUERY
    name = _UNKNOWN_NAME.search(_text_of(error))
    is_from_query = name and name[1].lower() in query.lower()  # and so it is not data
    return _to_error(fault, error, {"name": f": it does not know `{name[1]}`" if name and is_from_query else ""})


def _fault_on_connecting(error: Exception, database: _Database) -> _Fault:
    causes = list(_causes(error))
    # Drivers report a refused certificate under the code of a server that is down.
    if any(type(cause) in (ssl.SSLCertVerificationError, ssl.SSLError) for cause in causes):
        return _NO_TLS
    if fault := _look_up(error, database.connecting):
        return fault
    if any(isinstance(cause, FileNotFoundError | IsADirectoryError | PermissionError) for cause in causes):
        return _NO_FILE
    if any(isinstance(cause, OSError) for cause in causes):
        return _UNREACHABLE
    if _failed_in_setting_up(error):
        return _BAD_OPTION
    if database.has_codes_on_connecting:
        return _NOT_CONNECTED
    said = re.sub(r"\"[^\"]*\"|(?<!\w)'[^']*'", "NAME", _text_of(error))  # a host or user may have any name
    return next(fault for fault, words in _WORDS_ON_CONNECTING.items() if re.search(words, said, re.IGNORECASE))


def _failed_in_setting_up(error: Exception) -> bool:
    """The driver objected to its arguments, before any server could answer with a code."""
    is_from_python = isinstance(error, TypeError | ValueError | AttributeError | LookupError)
    return is_from_python or (isinstance(error, sa.exc.ProgrammingError) and not _codes_of(error))


def _look_up(error: Exception, faults: dict[_Fault, str]) -> _Fault | None:
    """The first that is listed, since a particular code often comes wrapped in a general one."""
    codes = set(_codes_of(error))
    return next((fault for fault, listed in faults.items() if codes & set(listed.split())), None)


def _to_error(fault: _Fault, error: Exception, words: dict[str, str]) -> Exception:
    codes = _codes_of(error)
    shown = f"code {', '.join(codes)}" if codes else f"{type(next(_causes(error))).__name__}, with no code"
    cause = f"{fault.cause.format(**words)} ({shown})"
    return fault.error(cause if fault.error is TransientError else f"{cause}. {fault.remedy.format(**words)}".strip())


def _causes(error: Exception) -> Iterator[BaseException]:
    """The driver's own exception, and then those that led to it."""
    cause: BaseException | None = getattr(error, "orig", None) or error
    while cause is not None:
        yield cause
        cause = cause.__cause__ or cause.__context__


def _arguments_of(cause: BaseException) -> list[object]:
    return [part for argument in cause.args for part in (argument if isinstance(argument, tuple) else [argument])]


def _text_of(error: Exception) -> str:
    parts = _arguments_of(next(_causes(error)))
    return " ".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts)


def _codes_of(error: Exception) -> list[str]:
    return list(dict.fromkeys(code for cause in _causes(error) for code in _own_codes(cause) if code))


def _own_codes(cause: BaseException) -> list[str | None]:
    """Each driver keeps them in a place of its own."""
    if isinstance(cause, ssl.SSLError):
        return [getattr(cause, "reason", None)]
    if isinstance(cause, OSError):
        return [errno.errorcode.get(cause.errno or 0)]
    match _arguments_of(cause):
        case [int(number), *_] if number > 0:  # the drivers for MySQL, and pymssql
            return [str(number)]
        case [str(state), str(text)] if _SQLSTATE.fullmatch(state):  # pyodbc
            return [*("".join(groups) for groups in _CODE_IN_ODBC_TEXT.findall(text)), state]
        case [{"C": str(state)}]:  # pg8000
            return [state]
        case [details] if hasattr(details, "full_code"):  # oracledb
            return [details.full_code]
        case [details] if hasattr(details, "code"):  # cx_Oracle
            return [f"ORA-{details.code:05}"]
    if name := getattr(cause, "sqlite_errorname", None):
        return ["_".join(name.split("_")[:2])]  # SQLITE_BUSY_RECOVERY is one kind of SQLITE_BUSY
    return [getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)]
