"""A run's tables as the staff of some sites may see them."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import pandas as pd

from evalqc.study.cases.findings import Finding, findings_in
from evalqc.study.store.manifest import subjects_named
from evalqc.study.subject import WHOLE_STUDY, Subject

_FINDINGS = ("flags", "watch", "patterns", "control_findings")
_BY_SUBJECT = (
    "signals",
    "profile",
    "course",
    "pattern_figures",
    "pattern_values",
    "means",
    "agreement",
)
_BY_EVALUATOR = ("standings", "effects", "quality", "pattern_checks")
_COUNTS = ("validation", "accounting")  # of the whole study; they name nobody
_BY_OUTCOME = ("fits", "outcomes")  # likewise, but for their notes

# Fewer visits at a site than this, if they are under this share of someone's own, are taken for mistyped cells.
_LEAST_VISITS, _LEAST_SHARE = 5, 0.2


def working_at(caseloads: pd.DataFrame, kind: str, place: str = "site") -> pd.Series:
    """The visits of each evaluator or device with each site, or other `place`, that is really theirs. Most first."""
    visits = caseloads.groupby([kind, place], observed=True)["visits"].sum()
    share = visits / visits.groupby(level=kind, observed=True).transform("sum")
    return visits[(visits >= _LEAST_VISITS) | (share >= _LEAST_SHARE)].sort_values(ascending=False, kind="stable")


@dataclass(frozen=True)
class SiteLimit:
    """`covers` says whether any of the given sites is one's own. The names are those that have measured there."""

    covers: Callable[[Iterable[str]], bool]
    evaluators: Collection[str]
    devices: Collection[str]

    @classmethod
    def of(cls, covers: Callable[[Iterable[str]], bool], caseloads: pd.DataFrame) -> Self:
        theirs = set(filter(lambda site: covers([site]), caseloads["site"].dropna().unique()))
        names = (
            {name for name, site in working_at(caseloads, kind).index if site in theirs}
            for kind in ("evaluator", "device")
        )
        return cls(covers, *names)

    def shows(self, finding: Finding) -> bool:
        return finding.subject != WHOLE_STUDY and self.covers(filter(None, [finding.site, *finding.sites]))

    def trim(self, finding: Finding) -> Finding:
        """The finding without the other sites' names."""
        return dataclasses.replace(
            finding,
            evaluators=tuple(name for name in finding.evaluators if name in self.evaluators),
            devices=tuple(name for name in finding.devices if name in self.devices),
            sites=tuple(name for name in finding.sites if self.covers([name])),
        )

    def restrict(self, tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """A table that is not named here comes back empty, so that a new one is private until it is thought about."""
        findings = {name: findings_in(tables[name]) for name in _FINDINGS}
        shown = {each.subject for some in findings.values() for each in some if self.shows(each)}
        # Someone who also works elsewhere, and stands out only there, would show that finding in every picture.
        elsewhere = {each.subject for some in findings.values() for each in some} - shown
        caseloads, days, checks = (tables[name] for name in ("caseloads", "device_days", "control_checks"))
        sites = [site for site in caseloads["site"].dropna().unique() if self.covers([site])]
        subjects = shown | {*subjects_named([*self.evaluators], [*self.devices], sites, study=False)} - elsewhere
        evaluators = {*self.evaluators} - {subject.evaluator for subject in elsewhere}
        shares = _about(subjects, tables["pattern_shares"])
        return {
            **{name: table.iloc[:0] for name, table in tables.items()},
            **{name: tables[name] for name in _COUNTS},
            "device_days": days[days["site"].isin(sites)],
            "control_checks": checks[checks["device"].isin([*self.devices, *self.evaluators])],
            "caseloads": self._only_own_names(caseloads[caseloads["site"].isin(sites)]),
            **{name: tables[name].assign(notes=None) for name in _BY_OUTCOME},
            **{name: tables[name][tables[name]["evaluator"].isin(evaluators)] for name in _BY_EVALUATOR},
            **{name: _about(subjects, tables[name]) for name in _BY_SUBJECT},
            # Beside a site, "the others" may be one other site.
            "pattern_shares": shares.assign(expected=shares["expected"].where(shares["site"].isna())),
            **{name: self._trimmed(_about(shown, tables[name])) for name in _FINDINGS},
        }

    def _only_own_names(self, rows: pd.DataFrame) -> pd.DataFrame:
        own = {"evaluator": self.evaluators, "device": self.devices}
        return rows.assign(**{kind: rows[kind].where(rows[kind].isin(names)) for kind, names in own.items()})

    def _trimmed(self, table: pd.DataFrame) -> pd.DataFrame:
        findings = list(map(self.trim, findings_in(table)))
        lists = {name: [list(getattr(each, name)) for each in findings] for name in ("evaluators", "devices", "sites")}
        return table.assign(**{name: pd.Series(each, table.index, object) for name, each in lists.items()})


def _about(subjects: Collection[Subject], table: pd.DataFrame) -> pd.DataFrame:
    evaluator, device, site = (
        table[kind].isin([each.name for each in subjects if each.kind == kind]) for kind in Subject._fields
    )
    return table[evaluator | (table["evaluator"].isna() & (device | (table["device"].isna() & site)))]
