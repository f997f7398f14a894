"""Who measured, with what, and where: the ids that reports and alerts quote."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Mask
from evalqc.errors import InputError
from evalqc.extract import limits
from evalqc.extract.names import label_key, some_of
from evalqc.extract.reshaping.misplaced_ids import find_misplaced
from evalqc.extract.values import cells, identifiers, notations
from evalqc.extract.values.cells import Cells

OWN_SITE = "The site is also the evaluator, so sites are compared with each other."

_MANY_EVALUATORS = 100
_MERGES_SHOWN = 10


class Staff(NamedTuple):
    ids: Cells
    unknown: Mask  # the cell says that nobody knows
    misplaced: Mask  # the cell held a participant's id


def read_staff(
    role: str,
    place: str,
    column: Cells,
    participants: Cells | None,
    aliases: Mapping[str, str] | None,
    notes: list[str],
) -> Staff:
    """Evaluator, device or site ids, checked before any is quoted. A caller's frame has no `aliases` to set."""
    remedy = f"Check that `{role}` {'' if aliases is None else 'under [columns] '}names the right column."
    limits.check_count(place, len(column.categories), limits.EVALUATORS, f"{role}s", remedy)
    # A caller's results stay with the caller, so there the statistics may say for themselves that it cannot be done.
    if (
        aliases is not None
        and len(column.categories) > _MANY_EVALUATORS
        and identifiers.is_personal(column, participants)
    ):
        raise InputError(f"{place} has another value for every participant, so it cannot name the {role}. {remedy}")
    declared = {label_key(name) for pair in (aliases or {}).items() for name in pair}
    texts = cells.spellings(column)
    undeclared = np.array([label_key(text) not in declared for text in texts], bool)
    is_unknown = undeclared & np.array([notations.is_unknown(text) for text in texts], bool)
    is_misplaced = undeclared & find_misplaced(column, participants)
    if placeholders := [text for text in column.categories[is_unknown] if text != notations.MISSING_CELL]:
        example = f'{{ "{placeholders[0]}" = "{placeholders[0]}" }}'
        setting = "" if aliases is None else f" If it is a name, set {role}_aliases = {example}."
        notes.append(f"{place}: {some_of(placeholders)} was read as an unknown {role}.{setting}")
    misplaced = cells.per_row(column, is_misplaced, False)
    if misplaced.any():
        setting = "" if aliases is None else f" If it does name the {role}, list it in `{role}_aliases`."
        notes.append(
            f"{place} holds what looks like a participant's id in {misplaced.sum():,} row(s), "
            f"which were set aside.{setting}"
        )
    ids, merged = identifiers.merge_spellings(cells.without(column, is_unknown | is_misplaced), aliases or {})
    if merged:
        shown = [f"{', '.join(map(repr, merged[name]))} as {name!r}" for name in sorted(merged)[:_MERGES_SHOWN]]
        more = f"; and {len(merged) - _MERGES_SHOWN} more" if len(merged) > _MERGES_SHOWN else ""
        notes.append(f"{role.capitalize()} ids merged: {'; '.join(shown)}{more}.")
    if "NA" in ids.categories and "na" not in declared:
        setting = "make it so in the frame" if aliases is None else f'set {role}_aliases = {{ NA = "" }}'
        notes.append(f"`NA` was read as the name of one {role}. If it means missing, {setting}.")
    return Staff(ids, (ids.codes < 0) & (column.codes >= 0) & ~misplaced, misplaced)


def read_batches(column: Cells) -> Cells:
    """Participants whose batch is unknown were not measured together."""
    unknown = np.array([notations.is_unknown(text) for text in cells.spellings(column)], bool)
    return identifiers.merge_spellings(cells.without(column, unknown), {})[0]


def fill_sites(sites: Cells, evaluators: Cells, notes: list[str]) -> Cells:
    """A blank site is the evaluator's, if they have only ever worked at one."""
    blank = (sites.codes < 0) & (evaluators.codes >= 0)
    if not blank.any():
        return sites
    lowest, highest = cells.extremes(np.where(sites.codes < 0, np.nan, sites.codes), evaluators)
    only = cells.per_row(evaluators, np.where(lowest == highest, lowest, -1), -1)
    filled = Cells.from_codes(np.where(blank, only, sites.codes), dtype=sites.dtype)
    left = int((blank & (filled.codes < 0)).sum())
    if taken := int(blank.sum()) - left:
        notes.append(f"{taken:,} measurement(s) with no site were given their evaluator's only site.")
    if left:
        notes.append(f"{left:,} measurement(s) have no site, and their evaluator has none or several.")
    return filled
