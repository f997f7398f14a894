"""Apply the nightly rule to a dated study, each night seeing only what had been measured by then."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from evalqc.detect.arrays import one_thread
from evalqc.detect.calibrated.backtest import FirstFlag, JudgedNight, judge_nights
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.dataset import Dataset
from evalqc.detect.options import Options
from evalqc.detect.paper.fitting import fit_study
from evalqc.detect.results.evidence import Evidence, evidence_of
from evalqc.detect.results.frames import Record, subject_fields, table_of
from evalqc.detect.untestable import UntestableError
from evalqc.study.store.artifacts.statistics import FIRST_FLAGS


@dataclass(frozen=True)
class Backtest:
    first_flags: pd.DataFrame
    dates: pd.DatetimeIndex  # every date judged
    nights_tested: int
    undated: int  # rows left out for want of a date
    untestable: dict[str, str]  # the outcomes that could not be tested on the last night, and why


def backtest_study(
    dataset: Dataset, options: Options, progress: Callable[[int, int], None] = lambda done, total: None
) -> Backtest:
    """Raises UntestableError if there was no night on which anybody could be tested."""
    dataset, options = dataset.since_repairs(), replace(options, nightly=True)
    undated = int(dataset.rows["date"].isna().sum())
    if undated and undated == len(dataset.rows):
        raise UntestableError("No measurement has a date, so there are no nights to go through. Name the date column.")
    last = evidence_in(dataset.where(lambda rows: rows["date"].notna()), options)
    records, tested = [], 0
    with one_thread():
        for night in nights_of(last):
            tested += night.tested
            records += [_record(last.visits, night.number, flag) for flag in night.flags]
            progress(night.number + 1, len(last.visits.dates))
        if not tested:
            raise UntestableError(f"Nothing could be tested on any night. {last.explain_untestable()}")
        untestable = last.untestable
    flags = table_of(FIRST_FLAGS, records)
    flags = flags if last.visits.names["site"] else flags.drop(columns="site")
    return Backtest(flags, pd.DatetimeIndex(last.visits.dates), tested, undated, untestable)


def evidence_in(dataset: Dataset, options: Options) -> Evidence:
    return evidence_of(dataset, partial(fit_study, dataset.rows, options), options)


def nights_of(evidence: Evidence, start: int = 0) -> Iterator[JudgedNight]:
    """Each night's first flags, for a study in which every row has a date and is to be judged."""
    if not len(evidence.visits):
        return iter(())
    if evidence.method == "paper":
        return _nights_by_the_paper(evidence, start)
    return judge_nights(evidence.visits, evidence.options, start)


def _nights_by_the_paper(evidence: Evidence, start: int) -> Iterator[JudgedNight]:
    known: set[str] = set()
    for number, day in list(enumerate(evidence.visits.dates))[start:]:
        dataset = evidence.dataset.where(lambda rows, day=day: rows["date"] <= day)  # type: ignore[misc]
        so_far = evidence_in(dataset, evidence.options)
        new = {name: outcomes for name, outcomes in so_far.paper_flags.items() if name not in known}
        known |= new.keys()
        flags = [FirstFlag(evidence.subject(name), "paper", outcomes[0]) for name, outcomes in new.items()]
        yield JudgedNight(number, bool(so_far.paper), flags)


def _record(visits: Visits, night: int, flag: FirstFlag) -> Record:
    subject = flag.subject
    return {
        **subject_fields(visits, subject),
        "date": visits.dates[night],
        "detector": flag.detector,
        "outcome": None if flag.outcome is None else visits.outcomes[flag.outcome],
        "participants": visits.count_participants(np.flatnonzero(visits.of(subject) & (visits.night <= night))),
    }
