"""More values blank, declared missing or set aside."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, count_in_columns, count_in_rows
from evalqc.detect.calibrated.patterns.feature import Feature, Pattern
from evalqc.detect.calibrated.patterns.planting import Planting
from evalqc.detect.calibrated.patterns.view import PatternView, where_applicable
from evalqc.detect.calibrated.visits import Visits

_USUAL = 0.8  # a slot that this share of visits have is due at all that have another such, with or without a row
_LEAST_RUN = 3  # blank results in a row, up to tonight, from which they are taken to be on their way
_OFTEN = 0.1  # where more visits than this lack something, the share of values tells more than that of visits
_PLANTED_SHARE = 0.3


def find_features(view: PatternView) -> Iterator[Feature]:
    visits, present = view.visits, view.present
    usual = count_in_rows((present | visits.gaps)[:, : view.fitted]) / view.fitted >= _USUAL
    gaps = (visits.gaps | (usual[:, None] & ~present & present[usual].any(axis=0))) & has_begun(visits)

    def shares(slots: Codes, by_value: bool, night: int | None = None) -> Floats:
        known = (
            gaps[slots]
            if night is None
            else gaps[slots] & ~awaited(visits, gaps, night, view.model.options.entry_days)[slots]
        )
        lacking = count_in_columns(known)
        due = lacking + count_in_columns(present[slots])
        return where_applicable(lacking / np.maximum(due, 1) if by_value else lacking > 0, due > 0)

    headline = "has more values missing or unusable than the others"
    for part in view.parts(with_events=True):
        # Where outcomes are told apart, a finding has to name one.
        is_summary = not part.outcomes and not (view.is_one_procedure and len(part.slots) == len(view.slots))
        words = part.words or (f" of {visits.outcomes[part.outcomes[0]]}" if part.outcomes else "")
        yield Feature(
            name=f"visits with a value{part.words} missing",
            values=(lacks := shares(part.slots, False)),
            stricter=partial(shares, part.slots, False),
            headline=headline,
            label=f"Visits with a value{words} missing or unusable",
            sentence=f"At {{observed}} of visits a value{words} is missing or cannot be used, "
            "against {expected} for the others",
            outcomes=part.outcomes,
            portion=part.portion / (100 if is_summary else 1),
            is_shown=not part.words,
        )
        if not part.outcomes and np.mean(lacks[: view.fitted] > 0) > _OFTEN:
            yield Feature(
                name="values missing",
                values=shares(part.slots, True),
                stricter=partial(shares, part.slots, True),
                headline=headline,
                label="Values missing",
                sentence="{observed} of values are missing or cannot be used, against {expected} for the others",
                portion=1 / 2,
            )


def has_begun(visits: Visits) -> Mask:
    """(slots, visits): whether the visit's site had measured the outcome by that night."""
    site, begun = visits.codes["site"] + 1, np.empty(visits.values.shape, dtype=bool)
    for outcome in np.unique(visits.slot_outcome):
        slots, first = visits.slot_outcome == outcome, np.full(len(visits.names["site"]) + 1, len(visits.dates))
        measured = np.flatnonzero(visits.present[slots].any(axis=0))[::-1]
        first[site[measured]] = visits.night[measured]
        begun[slots] = visits.night >= first[site]
    return begun


def awaited(visits: Visits, gaps: Mask, night: int, entry_days: int) -> Mask:
    """(slots, visits): recent blanks in a run up to that night, of one evaluator's or one site's results."""
    is_awaited, is_known = np.zeros(gaps.shape, dtype=bool), visits.night <= night
    is_recent = visits.dates[visits.night] > visits.dates[night] - np.timedelta64(entry_days, "D")
    for outcome in np.unique(visits.slot_outcome):
        slots = visits.slot_outcome == outcome
        is_entered = (visits.present[slots] | (visits.gaps[slots] & ~visits.blank[slots])).any(axis=0) & is_known
        for group in (visits.evaluator, visits.codes["site"] + 1):
            latest = np.full(group.max() + 1, -1)
            latest[group[is_entered]] = visits.night[is_entered]
            in_run = gaps[slots].any(axis=0) & ~is_entered & is_known & (visits.night >= latest[group])
            is_run = np.bincount(group, in_run & (visits.night > latest[group])) >= _LEAST_RUN
            is_awaited[slots] |= in_run & is_run[group] & is_recent
    return is_awaited


def plant(planting: Planting) -> Floats:
    return np.where(planting.generator.random(planting.values.shape) < _PLANTED_SHARE, np.nan, planting.values)


PATTERN = Pattern(
    title="Missing",
    features=find_features,
    needs="There are too few visits to show how often values are usually missing.",
    plant=plant,
    planted="30% of values are blank",
    checklist=(
        "Look at the report's data quality table: are the values blank, coded as missing, or set aside?",
        "Check whether they were measured, and are waiting to be entered or transferred.",
        "Check that the device and the form offer every measurement in the protocol.",
        "Ask what gets in the way: time, equipment, or an unclear instruction.",
    ),
)
