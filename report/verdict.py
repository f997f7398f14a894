"""Who is flagged, watched or untestable in a run, in a few lists."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import pandas as pd

from evalqc.report.wording import Wording
from evalqc.study.cases.findings import Finding, findings_in
from evalqc.study.settings import Study
from evalqc.study.store.manifest import subjects_named
from evalqc.study.subject import WHOLE_STUDY, Kind, Subject
from evalqc.study.words import listing


@dataclass(frozen=True)
class Verdict:
    flagged: list[str]
    flagged_devices: list[str]
    watch: list[str]
    untested_outcomes: dict[str, str]  # with the reason for each
    untested_evaluators: list[str]  # not tested on any outcome
    untested_because: dict[str, list[str]]  # the same evaluators, by reason
    flagged_sites: list[str] = field(default_factory=list)
    watch_devices: list[str] = field(default_factory=list)
    watch_sites: list[str] = field(default_factory=list)
    patterns: list[dict[str, str | None]] = field(default_factory=list)  # evaluator, device, site and pattern
    flagged_study: bool = False
    watch_study: bool = False

    @classmethod
    def of(cls, tables: Mapping[str, pd.DataFrame], *, nightly: bool = False) -> Self:
        """Nightly, a pattern flags its subject; in one look it is only listed."""
        outcomes, standings = tables["outcomes"], tables["standings"]
        patterns = findings_in(tables["patterns"]) if "patterns" in tables else []
        in_log = findings_in(tables["control_findings"]) if "control_findings" in tables else []
        flagged = [finding.subject for finding in (*findings_in(tables["flags"]), *(patterns if nightly else ()))]
        flagged += [finding.subject for finding in in_log if not finding.until]  # the log keeps every past fault
        watched = [finding.subject for finding in findings_in(tables["watch"]) if finding.subject not in flagged]
        tested = set(standings.loc[standings["status"] != "untestable", "evaluator"])
        untested = standings[~standings["evaluator"].isin(tested)].drop_duplicates("evaluator").sort_values("evaluator")
        return cls(
            flagged=_names(flagged, "evaluator"),
            flagged_devices=_names(flagged, "device"),
            flagged_sites=_names(flagged, "site"),
            flagged_study=WHOLE_STUDY in flagged,
            watch_study=WHOLE_STUDY in watched,
            watch=_names(watched, "evaluator"),
            watch_devices=_names(watched, "device"),
            watch_sites=_names(watched, "site"),
            patterns=[{**finding.subject._asdict(), "pattern": finding.pattern} for finding in patterns],
            untested_outcomes={row.outcome: row.reason for row in outcomes[~outcomes["testable"]].itertuples()},
            untested_evaluators=list(untested["evaluator"]),
            untested_because={reason: list(names) for reason, names in untested.groupby("reason")["evaluator"]},
        )

    def describe(self, findings: Sequence[Finding], study: Study) -> list[str]:
        """Lines for the terminal. `findings` are the shifts, then the patterns."""
        words = Wording.of(study)
        lines = [
            f"{'Flagged' if self._flags(finding.subject) else 'Pattern'}: {' '.join(words.evidence(finding))}"
            for finding in findings
        ]
        lines += [f"Could not test {outcome}: {reason}" for outcome, reason in self.untested_outcomes.items()]
        if len(self.untested_outcomes) == len(study.outcomes):
            return lines
        if not any(self._flags(finding.subject) for finding in findings):
            scope = f"{' for a shift' if findings else ''}{' among those tested' if self.untested_evaluators else ''}"
            lines.insert(0, f"Nobody is flagged{scope}.")
        on_watch = subjects_named(self.watch, self.watch_devices, self.watch_sites, study=self.watch_study)
        watched = [subject.evaluator or words.subject(*subject) for subject in on_watch]
        if watched:
            lines.append(f"On watch, without an alert: {listing(watched)}.")
        return lines + [f"Not yet testable: {listing(names)}. {why}" for why, names in self.untested_because.items()]

    def _flags(self, subject: Subject) -> bool:
        flagged = subjects_named(self.flagged, self.flagged_devices, self.flagged_sites, study=self.flagged_study)
        return subject in flagged


def _names(subjects: Iterable[Subject], kind: Kind) -> list[str]:
    return list(dict.fromkeys(subject.name for subject in subjects if subject.kind == kind))
