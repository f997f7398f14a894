"""Find who a request is from. A link's key moves into a cookie at once, and so out of the address bar."""

from contextlib import suppress
from urllib.parse import urlsplit

from starlette.requests import Request
from starlette.responses import Response

from evalqc.followup.access.gate import PROXY_SECRET_HEADER, TERMINAL_KEY_HOURS, Gate, Viewer
from evalqc.followup.access.links import ExpiredKeyError, root_of, slug_of
from evalqc.study.settings import Study
from evalqc.web.responses import RefusalError

_SECONDS_A_DAY = 86_400
_AT_A_TERMINAL = f"“evalqc web” prints a link when it starts in a terminal, which lasts {TERMINAL_KEY_HOURS} hours."


def find_viewer(gate: Gate, study: Study, request: Request) -> Viewer | None:
    """By the proxy's word, or else by the cookie. Raises ExpiredKeyError."""
    if study.web and study.web.sign_on:
        users = request.headers.getlist(study.web.sign_on.header)
        secret = request.headers.get(PROXY_SECRET_HEADER, "")
        if len(users) == 1 and (viewer := gate.admit_user(study, _as_utf8(users[0]), secret)):
            return viewer
    return gate.admit_key(study, request.cookies.get(_cookie_name(study), ""))


def is_signed_in(gate: Gate, study: Study, request: Request) -> bool:
    with suppress(ExpiredKeyError):
        return find_viewer(gate, study, request) is not None
    return False


def keep_key(response: Response, study: Study, request: Request, key: str) -> None:
    """An empty key signs out. Lax, not Strict: the first visit comes from a mail program, which is another site."""
    public = urlsplit(study.web.url if study.web else "")
    is_public = request.headers.get("host", "").lower() == public.netloc.lower()
    response.set_cookie(
        _cookie_name(study),
        key,
        max_age=_SECONDS_A_DAY * (study.web.link_days if study.web else 1) if key else 0,
        path=f"{root_of(study).rpartition('/')[0]}/",
        secure=(is_public and public.scheme == "https") or request.headers.get("x-forwarded-proto") == "https",
        httponly=True,
        samesite="lax",
    )


def not_signed_in() -> RefusalError:
    return RefusalError(
        403,
        "These pages need a valid link",
        "Open the link in your latest alert, whole, in a browser that accepts cookies. "
        f"If it no longer works, ask the study’s data manager for a new one.\n\nOn the server, {_AT_A_TERMINAL}",
    )


def link_expired(study: Study) -> RefusalError:
    if study.web is None:
        return RefusalError(403, "This link has expired", f"For a new one, start the server again: {_AT_A_TERMINAL}")
    return RefusalError(
        403,
        "This link has expired",
        f"A link lasts {study.web.link_days} days. Every alert, reminder and digest brings a new one, so open your "
        "latest. Or ask the study’s data manager to send you one with “evalqc test-alert”.",
    )


def _cookie_name(study: Study) -> str:
    return f"evalqc-{slug_of(study)}"


def _as_utf8(header: str) -> str:
    return header.encode("latin-1").decode(errors="replace").strip()
