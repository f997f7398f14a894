"""Which column of the extract plays which part, according to the study file."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from evalqc.detect.terms import columns_in
from evalqc.errors import SettingsError
from evalqc.extract.names import header_key
from evalqc.extract.rows.filters import Filter, filters_of
from evalqc.extract.values.notations import SIDE_NAMES, ear
from evalqc.study.settings import Study
from evalqc.study.settings.extract import Join, id_columns

AGE = "age"  # the covariate that `birth_date` gives


class Field(NamedTuple):
    """A column in one role. The same column may have several, and is read differently for each."""

    role: str  # a key of [columns], or occasion, covariate, value, a companion, where, key, join or redcap
    column: str


class OutcomeColumn(NamedTuple):
    """One column of one outcome, in the rows that pass its filters."""

    outcome: str
    side: str | None
    value: Field
    where: tuple[Filter, ...]
    evaluator: Field
    device: Field | None
    companions: dict[str, Field]  # by their settings, which are also their roles
    date: Field | None = None  # if it is not the study's


@dataclass(frozen=True)
class Layout:
    series: list[OutcomeColumn]
    participant: list[Field]  # several for a composite id; none if each row is another participant
    roles: dict[str, Field]  # of site, batch, date and side, those that the study has
    covariates: dict[str, Field | None]  # None for one that is the side
    month_and_day: Sequence[Field] = ()  # if the date's own column holds only its year
    occasions: Sequence[Field] = ()
    where: tuple[Filter, ...] = ()
    keys: Sequence[Field] = ()  # what `row_key` names
    join_keys: Sequence[Field] = ()

    @property
    def values(self) -> list[Field]:
        return list(dict.fromkeys(series.value for series in self.series))

    @property
    def filters(self) -> list[Filter]:
        return [*self.where, *(one for series in self.series for one in series.where)]

    @property
    def conditions(self) -> list[Field]:
        return list(dict.fromkeys(Field("where", one.column) for one in self.filters))

    @property
    def fields(self) -> list[Field]:
        of_series = filter(
            None,
            (field for one in self.series for field in (one.evaluator, one.device, one.date, *one.companions.values())),
        )
        about_row = [*self.participant, *of_series, *self.roles.values(), *self.month_and_day, *self.occasions]
        covariates = filter(None, self.covariates.values())
        return list(
            dict.fromkeys([*about_row, *covariates, *self.values, *self.conditions, *self.keys, *self.join_keys])
        )


def possible_columns(study: Study) -> list[str]:
    """Every column that the study might use, before the file's header is known."""
    named = [field.column for field in lay_out(study, ()).fields]
    factors = [part for term in study.columns.terms for part in (term, *term.split(":"))]
    return list(dict.fromkeys([*named, *columns_in(study.columns.terms, ()), *factors]))


def lay_out(study: Study, present: Collection[str], ear_column: str | None = None) -> Layout:
    """`present` are the possible columns that the extract has; `ear_column` stands in for an unset `columns.side`."""
    columns = study.columns
    series = [one for name in study.outcomes for one in _series_of(name, study)]
    needs_side_column = any(one.side is None for one in series)
    date, *month_and_day = id_columns(columns.date) or (None,)
    named = {
        "site": None if is_own_site(study) else columns.site,
        "batch": columns.batch,
        "date": date,
        "side": (columns.side or ear_column) if needs_side_column else None,
    }
    side_keys = {header_key(name) for name in (columns.side, named["side"]) if name}
    has_sides = bool(named["side"]) or any(one.side for one in series)

    def covariate(name: str) -> Field | None:
        key = header_key(name)
        if has_sides and (key in side_keys or (key in SIDE_NAMES and name not in present)):
            return None
        return (
            Field("birth_date", columns.birth_date) if columns.birth_date and key == AGE else Field("covariate", name)
        )

    layout = Layout(
        series=series,
        participant=[Field("participant", name) for name in id_columns(columns.participant)],
        roles={role: Field(role, column) for role, column in named.items() if column is not None},
        month_and_day=[Field("date_part", str(name)) for name in month_and_day],
        occasions=[Field("date" if name == columns.date else "occasion", name) for name in columns.occasion],
        covariates={name: covariate(name) for name in columns_in(columns.terms, present)},
        where=filters_of(study.extract.where, study),
        join_keys=[own for join in study.extract.joins.values() for own in join_key(join, study)],
    )
    known = {field.column: field for field in reversed(layout.fields)}
    layout = replace(layout, keys=[known.get(name, Field("key", name)) for name in study.extract.row_key or ()])
    _refuse_clashing_roles(layout)
    return layout


def is_own_site(study: Study) -> bool:
    """Whether the sites are the evaluators. Each would have nobody to be compared with inside their site."""
    site = header_key(study.columns.site or "")
    return all(
        header_key(study.settings_of(name).evaluator or study.columns.evaluator) == site for name in study.outcomes
    )


def join_key(join: Join, study: Study) -> dict[Field, Field]:
    """Each column of the key as the extract has it, and as the joined table does."""
    participant = id_columns(study.columns.participant)
    theirs = id_columns(join.participant) or participant
    if (join.on is None and not participant) or len(theirs) != len(participant):
        raise SettingsError(
            "[extract.join] joins by participant unless `on` names other columns. Set `participant` under [columns], "
            "with as many columns as `participant` under [extract.join]."
        )
    renamed = dict(zip(map(header_key, participant), theirs, strict=True))
    pairs = join.on
    if not isinstance(pairs, dict):
        pairs = {name: renamed.get(header_key(name), name) for name in id_columns(pairs) or participant}
    date = study.columns.date if isinstance(study.columns.date, str) else ""
    roles = {header_key(date): "date", **dict.fromkeys(renamed, "participant")}
    return {Field(role := roles.get(header_key(own), "join"), own): Field(role, their) for own, their in pairs.items()}


def _series_of(name: str, study: Study) -> list[OutcomeColumn]:
    outcome = study.settings_of(name)
    given = outcome.sides or {}
    are_ears = all(map(ear, given))
    columns = {ear(side) if are_ears else side: column for side, column in given.items()}
    if len(set(columns.values())) < len(given):
        raise SettingsError(f"The outcome `{name}` names a side or a column twice. Give each side its own column.")
    device = outcome.device or study.columns.device
    shared = (
        filters_of(outcome.where, study),
        Field("evaluator", outcome.evaluator or study.columns.evaluator),
        Field("device", device) if device else None,
        {role: Field(role, column) for role, column in outcome.companions.items()},
        Field("date", outcome.date) if outcome.date else None,
    )
    columns = columns or {None: str(outcome.column)}
    return [OutcomeColumn(name, side, Field("value", column), *shared) for side, column in columns.items()]


def _refuse_clashing_roles(layout: Layout) -> None:
    """Catch the slips that would make ids into evaluators or adjust away what is being tested."""
    clashes = {
        "participant": ("evaluator", "device", "site", "covariate", "value", "side", "exposure"),
        "evaluator": ("covariate", "value", "exposure"),
    }
    roles_of: dict[str, dict[str, str]] = {}
    for field in layout.fields:
        roles_of.setdefault(header_key(field.column), {})[field.role] = field.column
    # A composite id may hold the site or the evaluator, so long as something else tells participants apart.
    if any(not roles_of[header_key(part.column)].keys() & clashes["participant"] for part in layout.participant):
        del clashes["participant"]
    for roles in roles_of.values():
        for role, others in clashes.items():
            if role in roles and (clash := next((other for other in others if other in roles), None)):
                other = "outcome" if clash == "value" else clash
                raise SettingsError(
                    f"`{roles[clash]}` is given both as {role} and as {other}. Name another column as the {other}."
                )
