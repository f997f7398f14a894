"""Ask REDCap's API for CSV. No word of its answers reaches a message: they can quote the token or a record."""

import csv
import io
import ssl
import time
from collections.abc import Callable
from typing import Any

import httpx

from evalqc.errors import InputError, SettingsError
from evalqc.extract import limits
from evalqc.extract.sources.retrying import TransientError, retry
from evalqc.study.settings.network import CERTIFICATE_REMEDY

Rows = list[list[str]]

SECONDS_BETWEEN_REQUESTS = 0.25  # REDCap bans an address that sends too many requests a minute
_TOO_MUCH = (b"ran out of server memory", b"too much data trying to be exported")
_ERRORS = (b"ERROR:", b"CRITICAL ERROR", b"The REDCap database")
_WRONG_TOKEN = "REDCap refused the token. Check that it is current, is for this project, and has the API Export right."
_REFUSALS = {
    400: "REDCap refused the request. Check `report_id`, and that the token's user may export the full data set.",
    401: _WRONG_TOKEN,
    403: _WRONG_TOKEN,
}
_NOT_THE_API = "extract.redcap.url is not REDCap's API. Copy the address from its API page; it ends in /api/."


class TooMuchAtOnce(InputError):
    """REDCap ran out of memory or of time."""


class RedcapClient:
    def __init__(self, http: httpx.Client, url: str, token: str, attempts: int, timeout_seconds: float) -> None:
        self._http, self._url, self._token = http, url, token
        self.attempts, self._timeout_seconds = attempts, timeout_seconds
        self._next_request = 0.0
        self._received = 0

    def export(self, content: str, check: Callable[[Rows], None], **parameters: Any) -> Rows:
        """The answer's rows, header first. REDCap reports many faults with HTTP 200, so `check` has the last word."""
        form = {"token": self._token, "content": content, "format": "csv", "returnFormat": "json"}
        for name, value in parameters.items():
            form |= {f"{name}[{i}]": item for i, item in enumerate(value)} if isinstance(value, list) else {name: value}
        return retry(lambda: self._attempt(form, check), self.attempts)

    def _attempt(self, form: dict[str, str], check: Callable[[Rows], None]) -> Rows:
        time.sleep(max(0.0, self._next_request - time.monotonic()))
        self._next_request = time.monotonic() + SECONDS_BETWEEN_REQUESTS
        try:
            with self._http.stream("POST", self._url, data=form, timeout=self._timeout_seconds) as response:
                body = self._body(response)
        except httpx.InvalidURL:
            raise SettingsError(_NOT_THE_API) from None
        except httpx.HTTPError as error:
            if _is_untrusted(error):
                raise SettingsError(f"REDCap's certificate is not trusted. {CERTIFICATE_REMEDY}") from None
            raise TransientError(f"REDCap did not answer: {type(error).__name__}") from None
        if response.status_code == 504 and "records[1]" in form:
            raise TooMuchAtOnce("REDCap's gateway gave up waiting.")
        _check(response, body)
        rows = _parse(body)
        check(rows)
        self._received += len(body)
        return rows

    def _body(self, response: httpx.Response) -> bytes:
        body, give_up = bytearray(), time.monotonic() + self._timeout_seconds
        for block in response.iter_bytes():
            body += block
            limits.check_size("REDCap's answer", self._received + len(body), limits.FILE_BYTES)
            if time.monotonic() > give_up:
                raise TransientError("REDCap answered too slowly")
        return bytes(body)


def _is_untrusted(error: BaseException | None) -> bool:
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None


def _check(response: httpx.Response, body: bytes) -> None:
    status = response.status_code
    # Running out of memory is reported with status 500, or with 200 after some output.
    if any(phrase in body[:4096] or phrase in body[-4096:] for phrase in _TOO_MUCH):
        raise TooMuchAtOnce(
            "REDCap ran out of memory. Export records rather than a report, or ask its administrator for more."
        )
    if status in (408, 429) or (status >= 500 and status != 501):
        wait = response.headers.get("retry-after", "")
        raise TransientError(f"REDCap answered with HTTP {status}", float(wait) if wait.isdecimal() else 0)
    if status != 200:  # redirects too: following one would hand the token to another address
        raise SettingsError(f"{_REFUSALS.get(status, _NOT_THE_API)} (HTTP {status})")
    if body.lstrip().startswith((b"<", b"{", *_ERRORS)) or body.rstrip().rpartition(b"\n")[2].startswith(_ERRORS):
        raise TransientError("REDCap answered with an error or a web page instead of data")


def _parse(body: bytes) -> Rows:
    try:
        text = body.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = body.decode("cp1252", errors="replace")  # projects older than REDCap's move to UTF-8
    csv.field_size_limit(max(csv.field_size_limit(), limits.CELL_BYTES))
    try:
        rows = [row for row in csv.reader(io.StringIO(text, newline=""), strict=True) if row]
    except csv.Error:
        raise TransientError("REDCap's answer was cut short") from None
    if any(len(row) != len(rows[0]) for row in rows):
        raise TransientError("REDCap's answer was cut short")
    return rows
