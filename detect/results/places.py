"""Where and when a finding's visits were made, and what the data cannot tell apart there."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from evalqc.detect.arrays import Codes
from evalqc.detect.calibrated.story import Story
from evalqc.detect.calibrated.visits import MAIN_SHARE, SubjectCode, Visits
from evalqc.detect.results.frames import Record, subject_fields

_PERIOD_PARTICIPANTS = 5  # a period with fewer could give a participant away
_PERIODS = 16
_FEWEST_AT_A_SITE, _LEAST_SITE_SHARE = 3, 0.05  # visits, and their share of the finding's or of the site's
_LONG_SERIES = 40  # visits, from which a period has twice the least
_MAY_BE_REVERSED = (
    "Their measurements changed, but it is not clear whether those before or those after are the wrong ones."
)


def place_fields(
    visits: Visits, subject: SubjectCode, concerned: Codes, story: Story | None, side: int | None
) -> Record:
    """A finding of the paper's method has no `story`."""
    nights = {name: getattr(story, name, None) for name in ("onset", "until", "earliest_onset", "latest_until")}
    dates = visits.dates[visits.night[concerned[visits.dated[concerned]]]]
    return {
        **subject_fields(visits, subject),
        "side": None if side is None else visits.sides[side],
        **{name: None if night is None else visits.dates[night] for name, night in nights.items()},
        "first_date": dates[0] if len(dates) else None,
        "last_date": dates[-1] if len(dates) else None,
        **{
            f"{kind}s": _most_used(visits.codes[kind][concerned], visits.names[kind])
            for kind in ("evaluator", "device")
        },
        "sites": _sites_of(visits, concerned),
        "basis": story and ("always" if story.is_always else "changed"),
        "drifting": story and story.is_drift,
    }


def during(visits: Visits, own: Codes, story: Story | None) -> Codes:
    """Those of the visits `own` that were made while the fault lasted."""
    first, last = (story and story.onset) or 0, visits.last_night if not story or story.until is None else story.until
    return own[(visits.night[own] >= first) & (visits.night[own] <= last)]


def caveats_of(visits: Visits, subject: SubjectCode, concerned: Codes, story: Story | None) -> list[str]:
    site = _site_caveat(
        visits, subject, concerned, story.onset if story else None, is_always=not story or story.is_always
    )
    return list(
        filter(None, [site, _MAY_BE_REVERSED if story and story.may_be_reversed and not story.is_always else None])
    )


def _site_caveat(
    visits: Visits, subject: SubjectCode, concerned: Codes, onset: int | None, *, is_always: bool
) -> str | None:
    site = visits.codes["site"]
    if subject.kind != "evaluator" or not len(known := site[concerned][site[concerned] >= 0]):
        return None
    home = int(np.bincount(known).argmax())
    caseloads = np.bincount(visits.evaluator[(site == home) & (visits.night >= (onset or 0))])
    name = visits.names["site"][home]
    if caseloads[subject.code] >= MAIN_SHARE * caseloads.sum():
        return f"They measure nearly everyone at site {name}, so the data cannot tell them from the site."
    if is_always and np.count_nonzero(caseloads) == 2:
        other = next(visits.evaluators[code] for code in np.flatnonzero(caseloads) if code != subject.code)
        return (
            f"Site {name} has one other evaluator, {other}. The two differ, and either could be at fault: check both."
        )
    return None


def periods_of(visits: Visits, own: Codes, story: Story | None) -> Iterator[tuple[int, int]]:
    """The first and last night of each stretch of the visits `own`. None straddles the onset or the end."""
    own = own[visits.dated[own]]
    size = max(_PERIOD_PARTICIPANTS * (2 if len(own) >= _LONG_SERIES else 1), len(own) // _PERIODS)
    changes = [story.onset or 0, visits.last_night + 1 if story.until is None else story.until + 1] if story else []
    for stretch in np.split(own, np.searchsorted(visits.night[own], changes)):
        for begin, end in pairwise(_cuts(visits.night[stretch], visits.participant[stretch], size)):
            yield int(visits.night[stretch[begin]]), int(visits.night[stretch[end - 1]])


def _sites_of(visits: Visits, concerned: Codes) -> list[str]:
    """A site's staff see its findings, so a mistyped cell must not name it."""
    site = visits.codes["site"]
    counts, totals = (
        np.bincount(each + 1, minlength=len(visits.names["site"]) + 1) for each in (site[concerned], site)
    )
    is_real = (counts >= _FEWEST_AT_A_SITE) & (counts >= _LEAST_SITE_SHARE * np.minimum(len(concerned), totals))
    is_real |= counts == counts[1:].max(initial=0)
    return _most_used(site[concerned][is_real[site[concerned] + 1]], visits.names["site"])


def _most_used(codes: Codes, names: list[str]) -> list[str]:
    counts = np.bincount(codes[codes >= 0])
    return [names[at] for at in np.argsort(-counts, kind="stable") if counts[at]]


def _cuts(night: Codes, participant: Codes, size: int) -> list[int]:
    """Where periods of whole nights begin and end. A short last one joins the one before it."""
    cuts, seen = [0], set()
    for at, member in enumerate(participant.tolist(), start=1):
        seen.add(member)
        if len(seen) >= size and (at == len(night) or night[at] != night[at - 1]):
            cuts.append(at)
            seen = set()
    if len(seen) >= _PERIOD_PARTICIPANTS:
        cuts.append(len(night))
    elif len(cuts) > 1:
        cuts[-1] = len(night)
    return cuts
