"""Columns that mark rows which should be left out: as rejected, or as derived."""

import re

import numpy as np

from evalqc.extract.names import loose, some_of
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.values import cells, notations

_REJECTED = re.compile(r"reject\w*|(validation_status_)?not_?approved|invalid|void(ed)?|excluded?|deleted?|duplicate")
_REVIEW = r"review\w*|status|state|valid\w*|qc|quality|flag"
_EXCLUDES = r"^(is )?(reject(ed)?|excluded?|invalid|void|deleted?|duplicate)( flag| row| record)?$"
_FEW_VALUES = 12


def guess_rows_to_leave_out(choices: Choices) -> None:
    for profile in list(choices.free.values()):
        if not 0 < profile.distinct <= _FEW_VALUES:
            continue
        if profile.is_named("^dtype$") and profile.share_filled < 1:  # ADaM's imputed rows
            choices.keep_rows(profile, "")
            choices.ask(
                f"Are the rows with a `{profile.name}` derived, not measured? `where` keeps only those without."
            )
            continue
        is_rejected = np.array([_rejects(profile, text) for text in profile.texts], bool)
        if 0 < (rows := cells.counts(profile.column)[is_rejected].sum()) < len(profile.column) / 2:
            rejected = np.array(profile.texts, object)[is_rejected].tolist()
            choices.keep_rows(profile, {"not": rejected})
            choices.ask(
                f"Should the {rows:,} rows whose `{profile.name}` is {some_of(rejected)} be left out? `where` does so."
            )


def _rejects(profile: Profile, text: str) -> bool:
    if profile.is_named(_EXCLUDES):
        return notations.answer(text) == 1 or loose(text) in ("1", "x") or bool(_REJECTED.fullmatch(loose(text)))
    return (profile.is_named(_REVIEW) or profile.distinct == 1) and bool(_REJECTED.fullmatch(loose(text)))


def ask_about_marks(choices: Choices) -> None:
    """A column of blanks and one value is not constant: it sets some rows apart."""
    marks = [
        profile.name
        for profile in choices.free.values()
        if profile.distinct == 1 and 0 < profile.share_filled < 0.5 and profile.rows > 1
    ]
    if marks:
        choices.ask(
            f"Should the rows that {some_of(marks)} marks be left out? It is blank in the others. "
            f'If so, set where = {{ "{marks[0]}" = "" }} under [extract].'
        )
