"""From a dataset's rows to its visits.

The rows of a visit mostly lie side by side. So what they share is read from the first row of each such block.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evalqc.detect.arrays import Codes, Floats, is_first, sums
from evalqc.detect.blocks import block_starts
from evalqc.detect.calibrated.visits import KINDS, Repeats, Visits
from evalqc.detect.dataset import Dataset
from evalqc.detect.design import build_design, compact_codes, sorted_codes
from evalqc.detect.untestable import UntestableError
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

_OF_VISIT = ["participant", "evaluator", "device", "site", "batch", "date"]
_OF_SLOT = ["outcome", "side"]


def visits_in(dataset: Dataset, terms: tuple[str, ...]) -> Visits:
    """Every row given is used: leave out beforehand those that are not to be judged."""
    rows = dataset.rows
    gaps = rows[:0] if dataset.gaps is None else dataset.gaps.dropna(subset=["participant", "outcome"])
    shared = [name for name in rows if name in _OF_VISIT or name.startswith(COVARIATE_PREFIX)]
    starts = block_starts(rows, shared)
    heads, lengths = rows[shared].take(starts), np.diff(starts, append=len(rows))

    every = _with_gaps(heads, gaps, _OF_VISIT)
    labelled = {name: _optional_codes(every, name) for name in (*KINDS, "batch")}
    codes = {name: each for name, (each, _) in labelled.items()}
    participant = _participant_codes(every["participant"])
    night, days = pd.factorize(every["date"].to_numpy(dtype="datetime64[D]").view(np.int64), sort=True)  # NaT is least
    visit, first = _number_visits(night, participant, codes["evaluator"], codes["device"] + 1)

    slot, slots = _number_slots(_with_gaps(rows, gaps, _OF_SLOT))
    shape = len(slots["slot_side"]), len(first)
    cell = visit[: len(heads)].repeat(lengths)
    cell += np.multiply(slot[: len(rows)], len(first), dtype=np.intp)
    values, repeats = _fill_cells(cell, rows["value"].to_numpy(dtype=np.float64), shape)
    is_gap, blank, censored = np.zeros((3, *shape), dtype=bool)
    is_gap[slot[len(rows) :], visit[len(heads) :]] = True
    blank[slot[len(rows) :], visit[len(heads) :]] = gaps["status"] == "not_measured" if "status" in gaps else True
    if "status" in rows:
        censored.flat[cell[(rows["status"].notna() & (rows["status"] != "measured")).to_numpy()]] = True
    return Visits(
        participant=participant[first],
        night=night[first],
        batch=codes["batch"][first],
        codes={kind: codes[kind][first] for kind in KINDS},
        names={kind: labelled[kind][1] for kind in KINDS},
        dates=days.view("datetime64[D]"),
        values=values,
        exposure=_fill_exposure(rows, cell, shape),
        gaps=is_gap & np.isnan(values),
        blank=blank & np.isnan(values),
        censored=censored,
        repeats=repeats,
        **slots,
        **_read_covariates(heads, lengths, terms, visit[: len(heads)], cell, shape),
    )


def _with_gaps(rows: pd.DataFrame, gaps: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """The usable rows, then the gaps: a visit at which nothing was measured is a visit too."""
    names = [name for name in columns if name in rows]
    if gaps.empty:
        return rows[names]
    return pd.DataFrame({name: _stack(rows[name], gaps[name]) for name in names}, copy=False)


def _stack(first: pd.Series, second: pd.Series) -> Any:
    are_labels = all(isinstance(each.dtype, pd.CategoricalDtype) for each in (first, second))
    if are_labels and first.cat.categories.equals(second.cat.categories):  # pandas would hash every id to see that
        codes = np.concatenate([first.array.codes, second.array.codes])
        return pd.Categorical.from_codes(codes, dtype=first.dtype, validate=False)
    return pd.concat([first, second], ignore_index=True).array


def _number_slots(rows: pd.DataFrame) -> tuple[NDArray[np.unsignedinteger[Any]], dict[str, Any]]:
    """Each row's slot, and the fields of `Visits` that say what the slots are."""
    outcome = rows["outcome"].astype("category").array
    side = rows["side"].astype("category").array if "side" in rows else outcome[:0].set_categories([])
    width = len(side.categories) + 1
    kind = np.min_scalar_type(len(outcome.categories) * width + 1)
    pair = outcome.codes.astype(kind) * width + (side.codes.astype(kind) + 1 if width > 1 else 0)
    pairs = pd.unique(pair).astype(np.intp)
    sides, names = _optional_codes(pd.DataFrame({"side": side.from_codes(pairs % width - 1, dtype=side.dtype)}), "side")
    order, slot = np.lexsort((sides, pairs // width)), np.zeros(len(outcome.categories) * width, dtype=kind)
    slot[pairs[order]] = np.arange(len(pairs))
    outcomes = [str(name) for name in outcome.categories]
    return slot[pair], {
        "outcomes": outcomes,
        "sides": names,
        "slot_outcome": pairs[order] // width,
        "slot_side": sides[order],
    }


def _participant_codes(column: pd.Series) -> Codes:
    """Numbered by a hash of the id: an order that has nothing to do with the rows' or with the values."""
    labels = column.astype("category").array
    ids = labels.categories
    hashes = pd.util.hash_array(ids.to_numpy() if ids.dtype.kind in "iu" else ids.to_numpy(object), categorize=False)
    rank = np.empty(len(ids), dtype=np.intp)
    rank[np.argsort(hashes)] = np.arange(len(ids))
    return rank[labels.codes]


def _number_visits(night: Codes, participant: Codes, evaluator: Codes, device: Codes) -> tuple[Codes, Codes]:
    """Each entry's visit, numbered in order of time, and one entry of each visit."""
    key, size = night, int(night.max(initial=0)) + 1
    for part in (participant, evaluator, device):
        count = int(part.max(initial=0)) + 1
        if size * count > np.iinfo(np.int64).max:
            distinct, key = np.unique(key, return_inverse=True)
            size = len(distinct)
        key, size = key * count + part, size * count
    distinct, visit = np.unique(key, return_inverse=True)
    first = np.empty(len(distinct), dtype=np.intp)
    first[visit] = np.arange(len(visit))
    return visit, first


def _optional_codes(rows: pd.DataFrame, name: str) -> tuple[Codes, list[str]]:
    known = rows[name].notna().to_numpy() if name in rows else np.zeros(len(rows), dtype=bool)
    if not known.any():
        return np.broadcast_to(np.intp(-1), len(rows)), []
    if known.all():
        return sorted_codes(rows[name])
    codes = np.full(len(rows), -1)
    codes[known], names = sorted_codes(rows[name][known])
    return codes, names


def _fill_cells(cell: Codes, values: Floats, shape: tuple[int, int]) -> tuple[Floats, Repeats | None]:
    size = shape[0] * shape[1]
    means = np.full(size, np.nan)
    means[cell] = values
    if size - np.count_nonzero(np.isnan(means)) == len(values):
        return means.reshape(shape), None
    counts = np.bincount(cell, minlength=size).astype(np.float64)
    means += sums(cell, values - means[cell], size) / np.maximum(counts, 1)  # equal values keep their exact mean
    squares = sums(cell, (values - means[cell]) ** 2, size)
    scatter = np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))
    slot, visit = np.divmod(cell, shape[1])
    return means.reshape(shape), Repeats(counts.reshape(shape), scatter.reshape(shape), slot, visit, values)


def _fill_exposure(rows: pd.DataFrame, cell: Codes, shape: tuple[int, int]) -> Floats | None:
    if "exposure" not in rows or rows["exposure"].isna().all():
        return None
    return np.nan_to_num(_fill_cells(cell, rows["exposure"].fillna(1).to_numpy(dtype=np.float64), shape)[0], nan=1)


def _read_covariates(
    heads: pd.DataFrame, lengths: Codes, terms: tuple[str, ...], visit: Codes, cell: Codes, shape: tuple[int, int]
) -> dict[str, Any]:
    """`visit` is that of each block, and `cell` that of each row. One block stands for its visit, unless a
    covariate differs within visits.
    """
    names = [name for name in heads if name.startswith(COVARIATE_PREFIX)]
    seen = np.full(shape[1], -1)
    seen[visit] = np.arange(len(visit))
    known = seen >= 0
    found: dict[str, Any] = {"covariates": np.empty((0, shape[1])), "numeric": (), "levels": ()}
    found |= {"cell_covariates": None, "reason": None}
    if not len(heads) or not terms:
        return found
    numbers = {name: _as_numbers(heads[name]) for name in names}
    varies = any(not np.array_equal(each[seen][visit], each) for each in numbers.values())
    needed = heads[["participant", *names]]
    try:
        design = build_design(needed if varies else needed.take(seen[known]), terms)
    except UntestableError as error:
        return found | {"reason": str(error)}
    matrix = design.matrix.T
    found["numeric"] = tuple(at for at, column in enumerate(design.columns) if COVARIATE_PREFIX + column.label in heads)
    covariates = np.full((len(matrix), shape[1]), np.nan)
    if varies:
        matrix, visit = matrix.repeat(lengths, axis=1), visit.repeat(lengths)
        means = sums(visit, matrix, shape[1]) / np.maximum(np.bincount(visit, minlength=shape[1]), 1)
        covariates[:, known] = means[:, known]
        found["cell_covariates"] = _differences_within_visits(matrix, covariates, cell, visit, shape)
    else:
        covariates[:, known] = matrix
    levels = tuple(np.where(known, each[seen], 0) for each in numbers.values() if each.dtype.kind == "i")
    return found | {"covariates": covariates, "levels": levels}


def _as_numbers(column: pd.Series) -> NDArray[Any]:
    return column.to_numpy(dtype=np.float64) if column.dtype.kind in "fiub" else compact_codes(column)


def _differences_within_visits(
    matrix: Floats, means: Floats, cell: Codes, visit: Codes, shape: tuple[int, int]
) -> Floats:
    some_row = np.flatnonzero(is_first(visit))
    example = np.zeros(shape[1], dtype=np.intp)
    example[visit[some_row]] = some_row
    varying = (matrix != matrix[:, example[visit]]).any(axis=1)
    size = shape[0] * shape[1]
    totals = sums(cell, matrix[varying] - means[varying][:, visit], size)
    return (totals / np.maximum(np.bincount(cell, minlength=size), 1)).reshape(-1, *shape).swapaxes(0, 1)
