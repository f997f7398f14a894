"""Where every evaluator, device and site stands, and the lists of them."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from evalqc.extract.names import natural_key
from evalqc.followup.pages.paging import sheet_of
from evalqc.followup.pages.view import View
from evalqc.report.overview import MARKS, marks_by_check
from evalqc.report.sites import working_at
from evalqc.report.tabular import NOTHING, percentage
from evalqc.study.cases.findings import Finding, findings_in, findings_to_check
from evalqc.study.store.artifacts import Tables
from evalqc.study.store.artifacts.controls import ONLY_DEVICE
from evalqc.study.subject import WHOLE_STUDY, Kind, Subject
from evalqc.study.words import listing

_SUBJECTS_A_PAGE = 50
_FOR_STANDINGS = ("outcomes", "pattern_checks", "caseloads", "device_days")
_NOT_FLAGGED = "none"  # of a device or a site, which the rule tests only where it can be told from its people
_MEANINGS = {**MARKS, "shared": "Not flagged", _NOT_FLAGGED: "Not flagged"}
_URGENCY = {mark: place for place, mark in enumerate(_MEANINGS)}


class Standing(NamedTuple):
    subject: Subject
    mark: str = "untested"
    remark: str = "not in the last run"
    because_of: tuple[Subject, ...] = ()  # those who stand out in measurements that are also this subject's
    sites: tuple[str, ...] = ()
    visits: str = NOTHING
    completeness: str = NOTHING
    open_cases: int = 0
    cases: int = 0

    @property
    def meaning(self) -> str:
        if self.mark == "flag":
            return "Flagged, but the case is closed" if self.tone == "checked" else _MEANINGS[self.mark]
        return "Has an open case" if self.open_cases else _MEANINGS[self.mark]

    @property
    def tone(self) -> str:
        return "flag" if self.open_cases else "checked" if self.mark == "flag" and self.cases else self.mark


def subjects_page(view: View, kind: Kind, find: str = "", page: str = "") -> str:
    everyone = view.remember(kind, lambda: [each for each in standings_of(view).values() if each.subject.kind == kind])
    found = [each for each in everyone if find.strip().casefold() in each.subject.name.casefold()] if find else everyone
    sheet, is_long = sheet_of(found, page, _SUBJECTS_A_PAGE), len(everyone) > _SUBJECTS_A_PAGE
    return view.render("subjects.html", kind=kind, sheet=sheet, find=find, is_long=is_long)


def standings_of(view: View) -> dict[Subject, Standing]:
    """Of everyone whose page the viewer may open, the most pressing first."""
    return view.remember("standings", lambda: _with_cases(view))


def last_tables(view: View, *names: str) -> Tables:
    return view.tables(view.last_complete_run.run_id if view.last_complete_run else "", names)


def marks_of(view: View) -> pd.DataFrame:
    """Each evaluator's mark on each check."""
    return view.remember(
        "marks", lambda: marks_by_check(last_tables(view, *_FOR_STANDINGS), nightly=True), on_cases=False
    )


def _with_cases(view: View) -> dict[Subject, Standing]:
    in_the_run = view.remember("in the run", lambda: _in_the_last_run(view), on_cases=False)
    flagged = {subject for subject, standing in in_the_run.items() if standing.mark == "flag"}
    # A flagged person's case may be their device's.
    theirs = [(subject, case) for case in view.cases for subject in {case.subject, *(flagged & {*case.concerns})}]
    cases = Counter(subject for subject, _ in theirs if subject != WHOLE_STUDY)
    still_open = Counter(subject for subject, case in theirs if case.state != "closed")
    standings = in_the_run | {
        subject: in_the_run.get(subject, Standing(subject))._replace(cases=count, open_cases=still_open[subject])
        for subject, count in cases.items()
    }
    ranked = sorted(standings.values(), key=lambda each: _URGENCY.get(each.tone, _URGENCY["watch"]))
    return {each.subject: each for each in ranked if each.subject not in view.hidden_subjects}


def _in_the_last_run(view: View) -> dict[Subject, Standing]:
    """In the order of their names."""
    tables, marks = last_tables(view, *_FOR_STANDINGS), marks_of(view)
    standings = {each.subject: each for each in _count_visits(tables["caseloads"])}

    def update(subject: Subject, **fields: Any) -> None:
        standings[subject] = standings.get(subject, Standing(subject))._replace(**fields)

    logged = set(tables["device_days"]["device"].unique()) - {ONLY_DEVICE}
    for name in (name for name in logged if Subject(device=name) not in standings and Subject(name) not in standings):
        update(Subject(device=name), mark=_NOT_FLAGGED, remark="only in the device log")
    for name, shift, *patterns in marks.itertuples():
        unsought = [check for check, mark in zip(marks.columns[1:], patterns, strict=True) if mark == "untested"]
        mark = min([shift, *filter("untested".__ne__, patterns)], key=_URGENCY.__getitem__)
        update(Subject(name), mark=mark, remark=f"not tested for {listing(unsought).lower()}" if unsought else "")
    found, run = findings_to_check(tables.__getitem__), view.last_complete_run
    flags = [finding for subject in (run.flagged_subjects if run else ()) for finding in found.get(subject, ())]
    for finding in flags:
        for own in filter(None, map(standings.get, sharing(finding))):
            mark = min(own.mark, "shared", key=_URGENCY.__getitem__)
            update(own.subject, mark=mark, because_of=tuple(dict.fromkeys([*own.because_of, finding.subject])))
    for mark, findings in (("watch", findings_in(tables["watch"])), ("flag", flags)):
        for subject in {finding.subject for finding in findings} - {WHOLE_STUDY}:
            own = standings.get(subject, Standing(subject))
            update(subject, mark=min(own.mark, mark, key=_URGENCY.__getitem__), remark="")
    return dict(sorted(standings.items(), key=lambda item: natural_key(item[0].name)))


def sharing(finding: Finding) -> Iterator[Subject]:
    """Those whose measurements make up someone else's finding."""
    if finding.site is None:
        yield from (Subject(site=name) for name in finding.sites)
    if finding.evaluator is None:
        yield from (Subject(name) for name in finding.evaluators if name not in finding.unmoved)
    if finding.device is None and finding.follows != "person" and not finding.unmoved:
        yield from (Subject(device=name) for name in finding.devices)


def _count_visits(caseloads: pd.DataFrame) -> Iterator[Standing]:
    for kind in Subject._fields:
        sites: dict[str, list[str]] = {}
        for name, site in working_at(caseloads, kind).index if kind != "site" else ():
            sites.setdefault(name, []).append(site)
        totals = caseloads.groupby(kind, observed=True)[["visits", "usable", "due"]].sum()
        for name, visits, usable, due in totals.itertuples():
            yield Standing(
                Subject(**{kind: name}),
                mark="untested" if kind == "evaluator" else _NOT_FLAGGED,
                remark="",
                sites=tuple(sites.get(name, ())),
                visits=f"{visits:,}",
                completeness=percentage(usable / due) if due else NOTHING,
            )
