"""Find a participant's id that was typed where an evaluator, device or site belongs.

Many studies number both from 1, so being some participant's id proves nothing. The id must also be unlike the
column's established ones.
"""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evalqc.detect.arrays import Mask
from evalqc.extract.names import loose
from evalqc.extract.values import cells, identifiers
from evalqc.extract.values.cells import Cells

_ESTABLISHED = 3  # participants; a slip is seldom made more often
_DISTINCTIVE = 4  # characters; a shorter id is easily anyone's
_FILLED_DOWN = 0.2  # of all participants: the most that one slip, copied down a column, can reach
_NEXT_NUMBERS = 5
_IDS_SAMPLED = 50
_DIGITS = re.compile(r"[0-9]")


def find_misplaced(column: Cells, participants: Cells | None) -> Mask:
    """Which of the column's categories are participants' ids."""
    texts = [loose(text) for text in cells.spellings(column)]
    misplaced = np.zeros(len(texts), bool)
    if participants is None or not len(participants.categories) or len(texts) < 2:
        return misplaced
    ids = pc.replace_substring(pc.utf8_lower(pa.array(participants.categories)), " ", "")
    # Of a composite id, people type the part that is the participant's own.
    parts = _with_own_part(ids) if identifiers.JOINT in ids[0].as_py() else [ids]
    wanted = pa.array(texts, ids.type)
    found = {id_ for part in parts for id_ in part.filter(pc.is_in(part, wanted)).to_pylist()}
    is_id = np.array([text in found for text in texts])
    sample = parts[-1].take(np.arange(0, len(ids), max(1, len(ids) // _IDS_SAMPLED))).to_pylist()
    id_shape = Counter(map(_shape, sample)).most_common(1)[0][0]
    looks_like_id = np.array([len(text) >= _DISTINCTIVE and _shape(text) == id_shape for text in texts])
    suspects = np.flatnonzero(is_id | looks_like_id)
    if not len(suspects):
        return misplaced
    seen = identifiers.participants_per_category(column, participants)
    # An id that was filled down is seen often, but it is in a form that no other has.
    filled_down = is_id & looks_like_id & (seen[is_id | looks_like_id].sum() < _FILLED_DOWN * seen.sum())
    established = (seen >= _ESTABLISHED) & ~filled_down
    if not established.any():
        established = ~is_id & ~looks_like_id
    if not established.any():
        return misplaced
    usual = [text for text, is_established in zip(texts, established, strict=True) if is_established]
    shapes = set(map(_shape, usual))
    highest = max((int(text) for text in usual if _is_number(text)), default=None)
    share_numbering = is_id[established].mean() > 0.5
    for at in suspects[~established[suspects]]:
        text = texts[at]
        theirs = participants.codes[column.codes == at]
        is_own = any(text in part.take(theirs[theirs >= 0]).to_pylist() for part in parts)
        if _is_number(text) and highest is not None:
            # A new evaluator takes the next number, or starts another series.
            reach = highest + _NEXT_NUMBERS if is_own else (10 if share_numbering else 2) * highest + 10
            misplaced[at] = int(text) > reach and (is_own or seen[at] < _ESTABLISHED)
        else:
            is_apart = _shape(text) not in shapes
            misplaced[at] = (is_own and seen[at] < _ESTABLISHED) or (
                is_apart and (len(text) >= _DISTINCTIVE or text.isdigit())
            )
    return misplaced


def _with_own_part(ids: pa.Array) -> list[pa.Array]:
    ends = [
        pc.replace_substring_regex(ids, rest, "") for rest in (f"^.*{identifiers.JOINT}", f"{identifiers.JOINT}.*$")
    ]
    return [ids, max(ends, key=lambda end: pc.count_distinct(end).as_py())]


def _shape(text: str) -> str:
    """P0042 and P0317 have one shape."""
    return _DIGITS.sub("9", text)


def _is_number(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 19
