"""A proposal in the making: the columns that have no part yet, and what has been decided or asked."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from evalqc.errors import SettingsError
from evalqc.extract.names import header_key, nearest, some_of
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.proposal.relations import are_alike
from evalqc.study.settings.outcomes import written_in_full
from evalqc.study.settings.presets import GENERAL, Preset

Test = Callable[[Profile], bool]
Prompt = Callable[[str, Sequence[str]], str | None]  # has a person pick one of the columns, or none

_CLOSE = 1.3  # points
_OFFERED = 6


@dataclass
class Proposal:
    """The sections of a study file, what the extract did not tell, and how a dry run went."""

    name: str = ""
    extract: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Any] = field(default_factory=dict)
    outcomes: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)
    validation: dict[str, Any] = field(default_factory=lambda: {"keep_blank_covariates": True})
    left_out: dict[str, str] = field(default_factory=dict)  # each column that has no part, and why
    questions: list[str] = field(default_factory=list)
    dry_run: dict[str, Any] = field(default_factory=dict)

    def left_out_by_reason(self) -> dict[str, list[str]]:
        grouped: dict[str, list[str]] = {}
        for name, reason in self.left_out.items():
            grouped.setdefault(reason, []).append(name)
        return grouped


class Candidate(NamedTuple):
    """A column that could have a role, with the points that its name and its cells earn it."""

    profile: Profile
    points: float
    is_sure: bool  # it needs no question, unless another comes close
    is_enough: bool = True  # it may be proposed, and not just mentioned


class Choices:
    """`settled` are the roles that the user has given; "" says that there is no such column."""

    def __init__(
        self, profiles: Iterable[Profile], proposal: Proposal, settled: Mapping[str, Any], prompt: Prompt | None
    ) -> None:
        self.all = {profile.name: profile for profile in profiles}
        self.free = dict(self.all)
        self.proposal, self.settled, self.prompt = proposal, set(settled), prompt
        self.inherited: Collection[str] = ()  # a household's answer would count once for each of its children
        self.roles: dict[str, Profile] = {}
        self.measured: dict[str, list[Profile]] = {}  # each outcome's cells
        self.value_columns: list[Profile] = []
        self.preset: Preset = GENERAL

    def ask(self, question: str) -> None:
        self.proposal.questions.append(question)

    def called(self, name: str, role: str) -> Profile:
        """The column that the user names."""
        alike = [each for each in self.all.values() if header_key(each.name) == header_key(name)]
        if profile := self.all.get(name) or next(iter(alike), None):
            return profile
        hint = f"Is it `{near}`?" if (near := nearest(name, self.all)) else "Check its spelling."
        raise SettingsError(f"The extract has no column `{name}`, which is given as {role}. {hint}")

    def find(self, patterns: Iterable[str], fits: Test) -> list[Profile]:
        """The free columns that fit and are named by a pattern, in the patterns' order."""
        named = (profile for pattern in patterns for profile in self.free.values() if profile.is_named(pattern))
        return list(filter(fits, dict.fromkeys(named)))

    def choose(self, role: str, judge: Callable[[Profile], Candidate | None], lacking: str = "") -> Profile | None:
        """Give the role to the free column with most points. `lacking` is asked if there is none."""
        if role in self.settled:
            return self.roles.get(role)
        ranked = sorted(filter(None, map(judge, list(self.free.values()))), key=lambda each: -each.points)
        best = next((each for each in ranked if each.is_enough), None)
        rivals = [
            each.profile.name
            for each in ranked[: 2 * _OFFERED]
            if best is None
            or (
                (not best.is_sure or each.points > best.points - _CLOSE)
                and not _serve_alike(role, each.profile, best.profile)
            )
        ][: _OFFERED - 1]
        chosen = best and best.profile
        is_in_doubt = bool(rivals or not best.is_sure) if best else bool(lacking)
        if is_in_doubt and self.prompt and (offered := [*([chosen.name] if chosen else []), *rivals]):
            chosen = self.all.get(self.prompt(f"Which column is the {role}?", offered) or "")
            self.settled.add(role)
        elif chosen and is_in_doubt:
            others = (
                f"It could also be {some_of(rivals)}."
                if rivals
                else f"No column has a plainer claim; `{role}` under [columns] names another."
            )
            self.ask(f"Is `{chosen.name}` the {role}? {others}")
        elif is_in_doubt:
            self.ask(f"{lacking} It could be {some_of(rivals)}." if rivals else lacking)
        if chosen:
            self.give(role, chosen)
        return chosen

    def give(self, role: str, profile: Profile) -> None:
        self.roles[role], self.proposal.columns[role] = profile, self.take(profile)

    def take(self, profile: Profile) -> str:
        self.free.pop(profile.name, None)
        self.proposal.left_out.pop(profile.name, None)
        return profile.name

    def release(self, role: str) -> Profile:
        del self.proposal.columns[role]
        profile = self.roles.pop(role)
        self.free[profile.name] = profile
        return profile

    def leave_out(self, profile: Profile, reason: str) -> None:
        self.free.pop(profile.name, None)
        self.proposal.left_out[profile.name] = reason

    def add(self, setting: str, *names: str) -> None:
        """To a setting under [columns] that lists columns."""
        listed = self.proposal.columns.get(setting, [])
        self.proposal.columns[setting] = [*([listed] if isinstance(listed, str) else listed), *names]

    def add_outcome(self, name: str, written: Any, *columns: Profile) -> None:
        self.proposal.outcomes[name], self.measured[name] = written, list(columns)
        self.value_columns += columns
        for profile in columns:
            self.take(profile)

    def set_for_outcome(self, outcome: str, **settings: Any) -> None:
        written = self.proposal.outcomes[outcome]
        is_by_ear = isinstance(written, dict) and written.keys() >= {"right", "left"}
        self.proposal.outcomes[outcome] = (written if is_by_ear else written_in_full(written)) | settings

    def is_yes_no(self, outcome: str) -> bool:
        return written_in_full(self.proposal.outcomes[outcome]).get("kind") == "yes-no"

    def keep_rows(self, profile: Profile, condition: Any) -> None:
        self.proposal.extract.setdefault("where", {})[self.take(profile)] = condition


def _serve_alike(role: str, one: Profile, other: Profile) -> bool:
    if role == "date":
        return one is other or (one.days == other.days).sum() >= 0.95 * max(one.rows, other.rows)
    return one is other or are_alike(one.ids, other.ids)
