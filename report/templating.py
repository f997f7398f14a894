"""Fill a template. Whatever it is given is escaped, and the page it makes can load and run nothing."""

import base64
import datetime as dt
import functools
import hashlib
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from evalqc.report import links
from evalqc.report.chart import shortened
from evalqc.study import words
from evalqc.study.subject import Subject
from evalqc.study.words import printable

_REPORT = "evalqc.report"


def render(template: str, **values: Any) -> str:
    return environment().get_template(template).render(values)


@functools.cache
def environment(package: str = _REPORT, *style_sheets: str) -> jinja2.Environment:
    """The report's templates and style, and beside them those of another package, whose pages may hold forms."""
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(each, ".") for each in dict.fromkeys([package, _REPORT])]),
        autoescape=True,
        auto_reload=False,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    sheets = [(_REPORT, "page.css"), (_REPORT, "pictures.css"), *((package, name) for name in style_sheets)]
    style = "".join(resources.files(home).joinpath(name).read_text(encoding="utf-8") for home, name in sheets)
    policy = content_security_policy(style, forms=package != _REPORT)
    templates.globals.update(style=Markup(style), policy=Markup(policy))
    templates.globals.update(link=links.link, link_to=links.link_to, link_to_case=links.link_to_case)
    templates.globals.update(links_to=links.links_to, Subject=Subject)
    templates.filters.update(capitalised=words.capitalised, counted=words.counted, day=words.day, listing=words.listing)
    templates.filters.update(shortened=shortened, utc=_utc)
    return templates


def content_security_policy(style: str, *, forms: bool) -> str:
    """Lets in that one style sheet, and nothing else."""
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    form_action = "'self'" if forms else "'none'"
    return f"default-src 'none'; style-src 'sha256-{digest}'; img-src data:; base-uri 'none'; form-action {form_action}"


def _utc(instant: dt.datetime) -> str:
    return f"{instant.astimezone(dt.UTC):%Y-%m-%d %H:%M} UTC"
