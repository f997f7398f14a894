"""Every answer that the server gives, with the headers that keep it private."""

from collections.abc import Sequence

from starlette.responses import HTMLResponse, RedirectResponse, Response

from evalqc.followup.pages.view import render_page
from evalqc.report.templating import content_security_policy

_HEADERS = {
    "Cache-Control": "no-store",
    # Not no-referrer, under which a browser sends its own forms with "Origin: null".
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "X-Robots-Tag": "noindex, nofollow",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}


class RefusalError(Exception):
    """Ends a request with a page that says why, and what to do."""

    def __init__(self, status: int, heading: str, text: str) -> None:
        super().__init__(heading)
        self.status, self.heading, self.text = status, heading, text


def page(html: str, status: int = 200) -> Response:
    """The policy lets in the page's own style sheet, which in a stored report may be an earlier version's."""
    style = html.partition("<style>")[2].partition("</style>")[0]
    policy = f"{content_security_policy(style, forms=True)}; frame-ancestors 'none'"
    return HTMLResponse(html, status, {**_HEADERS, "Content-Security-Policy": policy})


def notice(
    status: int, heading: str, text: str, links: Sequence[tuple[str, str]] = (), contact: str | None = None
) -> Response:
    response = page(render_page("notice.html", heading=heading, text=text, links=links, contact=contact), status)
    if status == 429:
        response.headers["Retry-After"] = "60"
    return response


def redirect(path: str) -> Response:
    return RedirectResponse(path, 303, {**_HEADERS, "Referrer-Policy": "no-referrer"})
