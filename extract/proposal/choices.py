"""A proposal in the making: the columns that have no part yet, and what has been decided or asked."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from evalqc.errors import SettingsError
from evalqc.extract.names import header_key, nearest
from evalqc.extract.proposal.profiles import Profile
from evalqc.study.settings.outcomes import written_in_full
from evalqc.study.settings.presets import GENERAL, Preset


@dataclass(frozen=True)
class Offer:
    """A candidate for a role, as it may be shown."""

    columns: tuple[str, ...]
    distinct: int
    examples: tuple[str, ...]  # none of a column that could name participants
    form: str | None  # what can be said in their place, such as `written like A####`


@dataclass(frozen=True)
class Guess:
    """A role for which no column is clearly ahead. The best candidate comes first."""

    role: str
    is_taken: bool  # whether the proposal uses that one
    candidates: list[Offer]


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
    guesses: list[Guess] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)  # first one for each guess
    dry_run: dict[str, Any] = field(default_factory=dict)

    def left_out_by_reason(self) -> dict[str, list[str]]:
        grouped: dict[str, list[str]] = {}
        for name, reason in self.left_out.items():
            grouped.setdefault(reason, []).append(name)
        return grouped


class Choices:
    """`settled` are the keys of [columns] that the user has given; "" says that there is no such column."""

    def __init__(
        self, profiles: Iterable[Profile], settled: Collection[str], refused: Mapping[str, str], *, is_redcap: bool
    ) -> None:
        self.all = {profile.name: profile for profile in profiles}
        self.free = dict(self.all)
        self.proposal, self.settled, self.is_redcap = Proposal(), set(settled), is_redcap
        self.refused = refused  # the columns and outcomes that a dry run would not take
        self.roles: dict[str, Profile] = {}
        self.measured: dict[str, list[Profile]] = {}  # each outcome's cells
        self.preset: Preset = GENERAL
        self._mentioning: dict[tuple[str, ...], list[Profile]] = {}

    @property
    def value_columns(self) -> list[Profile]:
        return [profile for own in self.measured.values() for profile in own]

    def ask(self, question: str) -> None:
        self.proposal.questions.append(question)

    def lookup(self, name: str) -> Profile | None:
        return self.all.get(name) or next(
            (each for each in self.all.values() if header_key(each.name) == header_key(name)), None
        )

    def called(self, name: str, role: str) -> Profile:
        """The column that the user names."""
        if profile := self.lookup(name):
            return profile
        hint = f"Is it `{near}`?" if (near := nearest(name, self.all)) else "Check its spelling."
        raise SettingsError(f"The extract has no column `{name}`, which is given as {role}. {hint}")

    def find(self, patterns: Iterable[str], fits: Callable[[Profile], bool]) -> list[Profile]:
        """The free columns that fit and are named by a pattern, in the patterns' order."""
        named = (profile for pattern in patterns for profile in self.free.values() if profile.is_named(pattern))
        return list(filter(fits, dict.fromkeys(named)))

    def mentioning(self, *patterns: str) -> list[Profile]:
        """Of all the columns. It is asked for every candidate, and a survey has thousands."""
        if patterns not in self._mentioning:
            self._mentioning[patterns] = [profile for profile in self.all.values() if profile.mentions(*patterns)]
        return self._mentioning[patterns]

    def give(self, role: str, profile: Profile) -> None:
        self.roles[role] = profile
        names = [self.take(part) for part in profile.parts or [profile]]
        self.proposal.columns[role] = names if profile.parts else names[0]

    def take(self, profile: Profile) -> str:
        self.free.pop(profile.name, None)
        self.proposal.left_out.pop(profile.name, None)
        return profile.name

    def leave_out(self, profile: Profile, reason: str) -> None:
        self.free.pop(profile.name, None)
        self.proposal.left_out[profile.name] = reason

    def add(self, setting: str, *names: str) -> None:
        """To a setting under [columns] that lists columns."""
        listed = self.proposal.columns.get(setting, [])
        self.proposal.columns[setting] = [*([listed] if isinstance(listed, str) else listed), *names]

    def add_outcome(self, name: str, written: Any, *columns: Profile) -> None:
        if name not in self.refused:
            self.proposal.outcomes[name], self.measured[name] = written, list(columns)
            for profile in columns:
                self.take(profile)

    def settings_of(self, outcome: str) -> dict[str, Any]:
        return written_in_full(self.proposal.outcomes[outcome])

    def set_for_outcome(self, outcome: str, **settings: Any) -> None:
        written = self.proposal.outcomes[outcome]
        is_by_ear = isinstance(written, dict) and written.keys() >= {"right", "left"}
        self.proposal.outcomes[outcome] = (written if is_by_ear else written_in_full(written)) | settings

    def keep_rows(self, profile: Profile, condition: Any) -> None:
        self.proposal.extract.setdefault("where", {})[self.take(profile)] = condition

    def declare_unknown(self, profile: Profile, code: float | str) -> None:
        """Of a covariate or a date."""
        self.proposal.values.setdefault("covariate_missing", {}).setdefault(profile.name, []).append(code)
