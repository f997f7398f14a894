"""Links to the staff's pages. A stored report does not know where those are served, or whether they are.

So a link holds only the page's own address, and is plain text until the server calls `with_root`.
"""

import re
from collections.abc import Sequence
from urllib.parse import urlencode

from markupsafe import Markup, escape

from evalqc.study.subject import WHOLE_STUDY, Subject
from evalqc.study.words import listing, printable

_UNROOTED = 'data-page="'  # no user's text can hold this, since its quotation marks are escaped


def link(page: str, text: str) -> Markup:
    return Markup(f'<a {_UNROOTED}{escape(page)}">{escape(printable(text))}</a>')


def link_to(subject: Subject, text: str | None = None) -> Markup:
    return link(page_of(subject), subject.name if text is None else text)


def link_to_case(number: int, text: str | None = None) -> Markup:
    return link(f"cases/{number}", text or f"Case {number}")


def with_cases_linked(sentence: str) -> Markup:
    return Markup(
        re.sub(r"\b[Cc]ase (\d+)\b", lambda case: link(f"cases/{case[1]}", case[0]), escape(printable(sentence)))
    )


def links_to(kind: str, names: Sequence[str]) -> Markup:
    """Such as `A1, A2 and A3`."""
    return listed([link_to(Subject(**{kind: name})) for name in names])


def listed(links: Sequence[Markup]) -> Markup:
    return Markup(listing(links))


def page_of(subject: Subject) -> str:
    if subject == WHOLE_STUDY:
        return "summary"
    return f"{subject.kind}?{urlencode({'name': subject.name}, errors='replace')}"


def with_root(html: str, root: str) -> str:
    return html.replace(_UNROOTED, f'href="{escape(root)}/')
