"""Match tonight's findings with the cases: one case for each fault, however many nights repeat it."""

import datetime as dt
from typing import Any

from evalqc.errors import EvalqcError
from evalqc.expectations.screening import AFTER_AS_OF, USABLE, WITHOUT_VALUE
from evalqc.followup.comparison import began_since, goes_on, is_clearly_worse, rests_on_same_data, were_changed
from evalqc.report.wording import Wording
from evalqc.study.cases.case import DEVICE_FAULT, Case, evidence_of, latest_by_subject, merge_rows, read_cases
from evalqc.study.cases.findings import Finding, findings_to_check
from evalqc.study.cases.kinds import SHIFT
from evalqc.study.cases.windows import estimated_windows
from evalqc.study.store.artifacts import read_table
from evalqc.study.store.names import rename_table, renames_since
from evalqc.study.store.run import Run
from evalqc.study.subject import Subject
from evalqc.study.words import capitalised

_WINDOW_FIELDS = ("onset", "earliest_onset", "until", "latest_until")

_ABOUT_VALUES = {*WITHOUT_VALUE, "value_readable", "value_in_range"}


def update_cases(run: Run) -> list[str]:
    """Open cases and bring them up to date; returns sentences on what is new."""
    with run.store.ledger.writing():
        tracker = _Tracker(run)
        for subject, findings in tracker.tonight.items():
            tracker.follow(subject, findings)
        tracker.clear_cases()
    return tracker.news


class _Tracker:
    def __init__(self, run: Run) -> None:
        self.run, self.words = run, Wording.of(run.study)
        self.tonight = findings_to_check(run.read)
        self.cases = read_cases(run.store.ledger)
        self.one_unit = bool(self.words.unit)
        self.news: list[str] = []

    def follow(self, subject: Subject, findings: list[Finding]) -> None:
        own = latest_by_subject(self.cases).get(subject)
        if not (findings := self._less_incomplete_records(subject, findings, own)):
            return
        if own and not own.is_put_right:
            self._update(own, findings)
        elif own and own.repair is None and self._is_still_uncorrected(own, findings):
            self._reopen_if_overdue(own, findings)
        elif own and own.repair and not self._knows_repair(own):
            return  # only a run that knew of the repair has judged the later measurements alone
        elif not self._follow_under_another_subject(subject, findings):
            self._open(findings, own, "relapse" if own else None)

    def clear_cases(self) -> None:
        """A flag can also lapse by chance, or fade among newer data. Then the check is still due."""
        for case in latest_by_subject(self.cases).values():
            if case.subject in self.tonight or case.cleared_on or case.repair or case.is_dismissed:
                continue
            if case.subject.evaluator in self.run.manifest.untested_evaluators:
                continue
            if case.corrected_on or self._records_have_changed(case):
                self._record("case_cleared", case.number)
                self._announce(case.subject, "no longer stands out, now that the records have changed", case.number)

    def _records_have_changed(self, case: Case) -> bool:
        run, then = self.run, case.rows[0]["run_id"]
        untested = any(finding.outcome in run.manifest.untested_outcomes for finding in case.findings)
        is_watched = case.subject in run.manifest.watched_subjects
        if run.manifest.unchanged or untested or is_watched or not run.has("measurements"):
            return False
        try:
            earlier = read_table(run.store.runs / str(then), "measurements")
        except EvalqcError:  # `verify` reports a damaged run; tonight's check must not depend on it
            return False
        earlier, tonight = rename_table(earlier, renames_since(run.store.ledger, then)), run.read("measurements")
        return were_changed(case, earlier, tonight, has_participants=run.study.columns.participant is not None)

    def _is_still_uncorrected(self, case: Case, findings: list[Finding]) -> bool:
        """All that stood out when the correction was recorded still does. What a correction leaves is a new case."""
        rows = [row for row in case.rows if row["run_id"] == case.last_run] or case.rows
        tonight = {now.pattern: now for now in findings}
        return not case.cleared_on and all(
            then.pattern in tonight and not began_since(tonight[then.pattern], then.last_date)
            for then in map(Finding.from_row, rows)
        )

    def _reopen_if_overdue(self, case: Case, findings: list[Finding]) -> None:
        """A correction may take some days to reach the extract."""
        waited = self.run.manifest.as_of - (case.corrected_on or self.run.manifest.as_of)
        if waited.days >= self.run.study.alerts.remind_after_days:
            rows = merge_rows(case.rows, self._rows(findings))
            self._record("case_worsened", case.number, new=[], because="uncorrected", **evidence_of(rows))
            self._announce(case.subject, "still stands out, although the records were corrected", case.number)

    def _less_incomplete_records(self, subject: Subject, findings: list[Finding], case: Case | None) -> list[Finding]:
        """No device check mends an export that has lost a covariate. If that goes on, it is told as a gap."""
        known = {finding.pattern for finding in case.findings} if case and case.state != "closed" else set()
        kept = [now for now in findings if now.pattern != "missing" or now.pattern in known]
        if len(kept) == len(findings) or not _has_incomplete_records(self.run, subject):
            return findings
        whose = self.words.subject(*subject)
        self.news.append(f"The missing values of {whose} open no case: it is their records that need correcting.")
        return kept

    def _follow_under_another_subject(self, subject: Subject, findings: list[Finding]) -> bool:
        """As data comes in, blame for one fault can pass between an evaluator, their device and their site."""
        for case in sorted(latest_by_subject(self.cases).values(), key=lambda case: -case.number):
            same = [(now, known) for now in findings for known in case.findings if rests_on_same_data(now, known)]
            if not same:
                continue
            if case.corrected_on and not case.repair:
                if not case.cleared_on:
                    return True
            elif case.repair:
                if self._is_covered_by_repair(case, subject):
                    return True
            elif case.subject not in self.tonight:
                self.news.append(f"Case {case.number} now points to {self.words.subject(*subject)}.")
                self._update(self._restate(case, self._rows([now for now, _ in same]), "subject"), findings)
                return True
            elif len(same) == len(findings) and all({*now.evaluators} == {*known.evaluators} for now, known in same):
                return True
        return False

    def _is_covered_by_repair(self, case: Case, subject: Subject) -> bool:
        """A device repaired under one user's case was faulty for its other users too."""
        if not self._knows_repair(case):
            return True
        if subject.kind != "device" or case.check_result != DEVICE_FAULT or subject in case.also_repaired:
            return False
        self._record("case_widened", case.number, **subject._asdict())
        self.news.append(f"From the next run, the repair in case {case.number} covers {self.words.subject(*subject)}.")
        return True

    def _update(self, case: Case, findings: list[Finding]) -> None:
        case = self._bring_in_line(case, findings)
        known = {finding.pattern: finding for finding in case.findings}
        new = [now.pattern for now in findings if now.pattern not in known]
        pairs = [(now, known[now.pattern]) for now in findings if now.pattern in known]
        is_worse = any(is_clearly_worse(now, then, one_unit=self.one_unit) for now, then in pairs)
        if case.is_dismissed:
            if new or is_worse or any(began_since(now, _seen_until(case, then)) for now, then in pairs):
                self._open(findings, case, "new evidence")
            elif any(self._persists(case, now, then) for now, then in pairs):
                self._open(findings, case, "persists")
        elif case.cleared_on:
            rows = merge_rows(case.rows, self._rows(findings))
            self._record("case_worsened", case.number, new=new, because="returned", **evidence_of(rows))
            self._announce(case.subject, "stands out again", case.number)
        elif new or is_worse:
            rows = merge_rows(case.rows, self._rows(findings))
            self._record("case_worsened", case.number, new=new, **evidence_of(rows))
            self._announce(case.subject, "has a new finding" if new else "has clearly worsened", case.number)
        else:
            self._widen_window(case, findings)

    def _widen_window(self, case: Case, findings: list[Finding]) -> None:
        """Only where tonight's estimate lies outside it: the outer limits of every night's would creep."""
        windows = estimated_windows(case)
        outside = {now.pattern: now.as_json() for now in findings if not windows[now.pattern].covers(now)}
        if outside:
            dates = {pattern: {name: row[name] for name in _WINDOW_FIELDS} for pattern, row in outside.items()}
            self._restate(case, [row | dates.get(row.get("pattern", SHIFT), {}) for row in case.rows], "window")

    def _bring_in_line(self, case: Case, findings: list[Finding]) -> Case:
        """Another rule's figures are no measure of a worsening, and a case is shown to every site that it reaches."""
        manifest, previous = self.run.manifest, self.run.previous
        is_first_under_rule = previous is None or previous.rule_version != manifest.rule_version
        outdated = {
            then.pattern
            for then, row in zip(case.findings, case.rows, strict=True)
            if row["rule_version"] != manifest.rule_version
        }
        restated = [
            now
            for now in findings
            if now.pattern in outdated and (is_first_under_rule or not began_since(now, case.settled_on))
        ]
        if outdated and is_first_under_rule:
            # What only the new rule can see in data that staff have been told of is no news.
            known, told_on = {then.pattern for then in case.findings}, case.settled_on or case.last_alert_on
            restated += [now for now in findings if now.pattern not in known and not began_since(now, told_on)]
        if restated:
            case = self._restate(case, merge_rows(case.rows, self._rows(restated)), "rule")
        further = [site for now in findings for site in now.sites if site not in case.sites]
        if further and not case.is_dismissed:
            first, *others = case.rows
            sites = list(dict.fromkeys([*(first.get("sites") or ()), *further]))
            case = self._restate(case, [first | {"sites": sites}, *others], "sites")
        return case

    def _persists(self, case: Case, now: Finding, known: Finding) -> bool:
        """It goes on, and either the evidence has doubled or it has lasted `raise_again_after_days`."""
        interval = self.run.study.alerts.raise_again_after_days
        lasted = ((now.last_date or self.run.manifest.as_of) - _seen_until(case, known)).days
        is_time = now.participants >= 2 * known.participants or 0 < interval <= lasted
        return is_time and goes_on(now, known, one_unit=self.one_unit)

    def _knows_repair(self, case: Case) -> bool:
        known = {(repair.case, repair.fixed_on) for repair in self.run.manifest.fixes}
        return case.repair is not None and (case.number, case.repair.fixed_on) in known

    def _open(self, findings: list[Finding], earlier: Case | None, because: str | None) -> None:
        number, evidence = len(self.cases) + 1, evidence_of(self._rows(findings))
        self._record("case_opened", number, earlier=earlier and earlier.number, because=because, **evidence)
        self._announce(findings[0].subject, "still stands out" if because == "persists" else "is newly flagged", number)

    def _restate(self, case: Case, rows: list[dict[str, Any]], changed: str) -> Case:
        self._record("case_restated", case.number, changed=changed, **evidence_of(rows))
        return self.cases[case.number - 1]

    def _record(self, kind: str, number: int, **data: Any) -> None:
        ledger = self.run.store.ledger
        ledger.append(kind, case=number, run_id=self.run.id, day=self.run.manifest.as_of, **data)
        self.cases = read_cases(ledger)

    def _rows(self, findings: list[Finding]) -> list[dict[str, Any]]:
        origin = {"run_id": self.run.id, "rule_version": self.run.manifest.rule_version}
        return [finding.as_json() | origin for finding in findings]

    def _announce(self, subject: Subject, what: str, number: int) -> None:
        self.news.append(f"{capitalised(self.words.subject(*subject))} {what} (case {number}).")


def _seen_until(case: Case, known: Finding) -> dt.date:
    """The last day that a dismissal answers for."""
    return max(case.settled_on or case.opened_on, known.last_date or dt.date.min)


def _has_incomplete_records(run: Run, subject: Subject) -> bool:
    """Whether nothing of the subject's latest day can be used, and not for its values: for a blank covariate, say.

    An occasional blank does not hold a case back for long, since the next day's measurements end this.
    """
    if run.read("quarantine", ["reason"]).empty:
        return False
    rows = run.read("measurements", [subject.kind, "date", "source_row"]).join(run.read("dispositions"))
    rows = rows[(rows[subject.kind] == subject.name) & ~rows["disposition"].isin([AFTER_AS_OF, "date_possible"])]
    when = rows["date" if rows["date"].notna().any() else "source_row"]
    fates = set(rows["disposition"][when == when.max()])
    return fates.isdisjoint(USABLE) and bool(fates - _ABOUT_VALUES)
