"""A message as one reader gets it: with their link, and as text, Markdown or HTML. A letter is never stored."""

import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from importlib import resources
from typing import Self

import jinja2

from evalqc.study.words import printable

STEP = re.compile(r"(\d+\.|-) (.*)")

_SHORTEST_SUBJECT = 24  # characters: fewer no longer say what a link is about


@dataclass(frozen=True)
class Link:
    label: str
    url: str = field(repr=False)


@dataclass(frozen=True)
class Letter:
    """The link follows the first paragraph. `small_print` comes last."""

    subject: str
    paragraphs: tuple[str, ...]
    link: Link | None = None
    small_print: tuple[str, ...] = ()

    @property
    def subject_line(self) -> str:
        return printable(" ".join(self.subject.split()))

    def as_text(self) -> str:
        return self._joined("{label}:\n{url}")

    def as_markdown(self) -> str:
        """The text must have been escaped already."""
        return self._joined("[{label}]({url})")

    def as_html(self) -> str:
        lead, *rest = ([_line(text) for text in printable(part).split("\n")] for part in self.paragraphs)
        small_print = [printable(line) for line in self.small_print]
        page = _template().render(lead=lead, paragraphs=rest, link=self.link, small_print=small_print)
        return page.replace(">\n<", "><")  # each would be an empty line in the text part

    def rewritten(self, rewrite: Callable[[str], str]) -> Self:
        """Every text but the link."""
        paragraphs, small_print = tuple(map(rewrite, self.paragraphs)), tuple(map(rewrite, self.small_print))
        return replace(self, subject=rewrite(self.subject), paragraphs=paragraphs, small_print=small_print)

    def shorter_forms(self) -> Iterator["Letter"]:
        """Ever shorter, down to the subject. The link is whole, or left out where no useful subject fits beside it."""
        lead, *rest = self.paragraphs
        note = f"Shortened to fit. {'The link leads to' if self.link else 'The data manager has'} the rest."
        for kept in reversed(range(len(rest) - 1)):  # the last paragraph says where to look
            yield replace(self, paragraphs=(lead, *rest[:kept], note, rest[-1]))
        yield replace(self, paragraphs=(lead, note))
        yield replace(self, paragraphs=(lead, note), small_print=())
        subject = self.subject_line
        cuts = [f"{subject[:length].rstrip()}..." for length in reversed(range(_SHORTEST_SUBJECT, len(subject) - 3))]
        for link in (Link("Open", self.link.url), None) if self.link else (None,):
            yield from (Letter("", (text,), link) for text in (subject, *cuts))

    def _joined(self, link_form: str) -> str:
        link = link_form.format(label=self.link.label, url=self.link.url) if self.link else None
        lead, *rest = self.paragraphs
        return "\n\n".join(filter(None, [lead, link, *rest, "\n".join(self.small_print)]))


def _line(text: str) -> dict[str, str]:
    if step := STEP.fullmatch(text):
        return {"kind": "step", "mark": step[1], "text": step[2]}
    return {"kind": "command" if text.startswith("evalqc ") else "heading" if text.endswith(":") else "", "text": text}


@functools.cache
def _template() -> jinja2.Template:
    source = resources.files(__package__).joinpath("letter.html").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
