"""Read what a form about a case was sent with."""

import datetime as dt
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from evalqc.errors import SettingsError
from evalqc.report.wording import Wording
from evalqc.study.cases.steps import StepError
from evalqc.study.privacy.screened_store import NamesParticipantError
from evalqc.study.subject import Subject
from evalqc.study.words import capitalised

LONGEST = {"why": 2000, "by": 100}  # characters
NOT_CHECKED = "not-checked"

_DAYS = {"on": "on", "began": "began", "ended": "ended", "fixed_on": "repaired_on"}  # a step's names, and a form's
_FIELDS = _DAYS | {"subject": "whose"}


class ReadOnlyError(SettingsError):
    """The viewer may not record this."""

    def __init__(self) -> None:
        super().__init__("You may read these pages, but not record anything. Ask the study’s data manager.")


class Problem:
    """Why nothing was recorded, in words for a page; and the form's field that is at fault, if one is."""

    def __init__(self, error: SettingsError) -> None:
        field = error.field if isinstance(error, StepError) else None
        self.words = error.on_a_page if isinstance(error, StepError) else str(error)
        self.field = _FIELDS.get(field or "", field)


def read_step(form: Mapping[str, str], choices: Iterable[Subject]) -> dict[str, Any]:
    """The details of a step. `choices` are those whom this viewer may name."""
    texts = {name: form.get(name, "").replace("\r\n", "\n") for name in LONGEST}
    for name, text in texts.items():
        if len(text) > LONGEST[name]:
            raise StepError(f"That text is too long. Keep it to {LONGEST[name]:,} characters.", name)
    subject = next((subject for subject in choices if value_of(subject) == form.get("whose")), None)
    if form.get("whose") and subject is None:
        raise StepError("Choose whose fault it was from the list.", "subject")
    return {
        "by": " ".join(texts["by"].split()),
        "why": texts["why"],
        "finding": None if form.get("result") in ("", NOT_CHECKED) else form.get("result"),
        "subject": subject,
        **{name: _read_day(form.get(field, ""), name) for name, field in _DAYS.items()},
    }


@contextmanager
def marking_texts(said: Mapping[str, Any]) -> Iterator[None]:
    """So that a text with a participant's id is marked like any other field at fault."""
    try:
        yield
    except NamesParticipantError as error:
        raise StepError(str(error), "by" if error.text == said["by"] else "why") from None


def value_of(subject: Subject) -> str:
    return f"{subject.kind}:{subject.name}"


def options_for(subjects: Iterable[Subject], wording: Wording) -> list[tuple[str, str]]:
    return [(value_of(subject), capitalised(wording.subject(*subject))) for subject in subjects]


def _read_day(text: str, name: str) -> dt.date | None:
    try:
        return dt.date.fromisoformat(text.strip()) if text.strip() else None
    except ValueError:
        raise StepError("That date cannot be read. Write it as YYYY-MM-DD, such as 2025-09-01.", name) from None
