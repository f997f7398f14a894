"""Propose a study file's [controls] section from a device log."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from evalqc.extract.formats import Table
from evalqc.extract.names import header_key, label_key, nearest, some_of
from evalqc.extract.proposal import audiograms, outcomes, roles
from evalqc.extract.proposal import vocabulary as words
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.guessing import Guesser
from evalqc.extract.proposal.joined import Joined
from evalqc.extract.proposal.profiles import Profile
from evalqc.extract.values import cells, sides
from evalqc.study.settings import Study
from evalqc.study.settings.controls import Controls
from evalqc.study.settings.extract import id_columns
from evalqc.study.settings.frequencies import hertz
from evalqc.study.settings.outcomes import columns_of

_CALIBRATION = r"(re)?cal(ibrat\w+)?"
_NOT_YET = r"due|next|expir\w+|lot|by"
_CONTROL = r"simulator|listener|phantom|control|standard|material|reference"
_KIND_OF_CONTROL = r"lot|level"  # a control is often told by one of each
_TARGET = r"target|expected|nominal|assigned"
_MOST_WAITS = 0.75  # of the waits between a device's checks are within the protocol, weekends aside


def propose_log(table: Table, file: str, study: Study, devices: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """The settings that the study's own do not already give, and what to confirm. `devices` are the extract's."""
    choices = Choices(Guesser(table, file, Joined()).profiles, (), {}, is_redcap=False)
    settings: dict[str, Any] = {}

    def give(key: str, found: list[Profile], usual: str | None = None) -> Profile | None:
        if found and header_key(name := choices.take(found[0])) != header_key(usual or ""):
            settings[key] = name
        if others := [each.name for each in found[1:]]:
            choices.ask(f"Is `{found[0].name}` the log's `{key}`? It could also be {some_of(others)}.")
        return next(iter(found), None)

    def as_in_extract(name: str | None) -> list[Profile]:
        return [profile] if name and (profile := choices.lookup(name)) else []

    columns, own_dates = study.columns, id_columns(study.columns.date)
    give(
        "calibrated", choices.find([_CALIBRATION], lambda each: not each.is_named(_NOT_YET) and not each.looks_measured)
    )
    dates = as_in_extract(own_dates[0]) or [
        each.profile for each in roles.rank(roles.DATE, choices) if not each.profile.parts
    ]
    date = give("date", dates, own_dates[0])
    usual = columns.device or columns.evaluator
    device = give("device", as_in_extract(columns.device) or _devices(choices, devices), usual)
    ears = [each for each in choices.free.values() if not each.is_numeric and sides.holds_ears(each.spelled)]
    give("side", as_in_extract(columns.side) or ears, columns.side)
    target = give("target", choices.find([_TARGET], lambda each: each.is_numeric))
    _guess_control(choices, settings)
    if proposed := _guess_outcomes(choices, study):
        settings["outcomes"] = proposed
    if (
        target
        and len({column for own in study.log_outcomes.values() for column in columns_of(own)}) > 1
        and not proposed
    ):
        choices.ask(f"Is `{target.name}` the target of every outcome? If not, write target = {{ OUTCOME = COLUMN }}.")
    if date and date.is_date:
        settings["check_every_days"] = _usual_wait(date, device)
        choices.ask("How often does the protocol ask for a check? `check_every_days` is the log's own pace.")
    if study.preset.tolerance is None:
        choices.ask(
            "When does a check fail? Set `tolerance` under [controls]; without it, a fault takes some days to show."
        )
    return settings, choices.proposal.questions


def _devices(choices: Choices, known: Collection[str]) -> list[Profile]:
    """The column that holds the extract's names or, failing that, those that are named as a device."""
    keys = set(map(label_key, known))
    shares = {
        each: np.mean([label_key(text) in keys for text in each.texts])
        for each in choices.free.values()
        if each.distinct and (not each.is_numeric or each.mentions(words.DEVICE, words.PERSON, words.LABORATORY))
    }
    alike = sorted((each for each in shares if shares[each] >= 0.5), key=lambda each: -shares[each])
    return alike[:1] or [
        each for each in choices.free.values() if each.mentions(words.DEVICE) and not each.mentions(_CONTROL)
    ]


def _guess_control(choices: Choices, settings: dict[str, Any]) -> None:
    named = [each for each in choices.free.values() if each.mentions(_CONTROL, _KIND_OF_CONTROL)]
    found = [each for each in named if each.distinct and not (each.looks_measured or each.holds_dates)]
    if not found:
        choices.ask("Is each device always checked on the same control? If not, set `control` under [controls].")
        return
    names = list(map(choices.take, found))
    settings["control"] = names if len(names) > 1 else names[0]
    if Controls(control=settings["control"]).are_people:
        settings["listeners"] = True


def _guess_outcomes(choices: Choices, study: Study) -> dict[str, Any]:
    """Under the study's names. There are none to propose if the log has the extract's columns."""
    for own in study.log_outcomes.values():
        if all(map(choices.lookup, [*columns_of(own), *own.where])):
            return {}
    asked = list(choices.proposal.questions)
    if not (audiograms.guess_wide(choices) or audiograms.guess_long(choices) or outcomes.guess_tests(choices)):
        for each in [
            each for each in choices.free.values() if each.is_numeric and (each.looks_measured or hertz(each.name))
        ]:
            choices.add_outcome(each.name, each.name, each)
    choices.proposal.questions[:] = asked  # those were about an extract
    found, ours = choices.proposal.outcomes, list(study.log_outcomes)
    by_hertz = {study.hertz_of(name): name for name in ours if study.hertz_of(name)}
    proposed: dict[str, Any] = {}
    for name, written in found.items():
        same = by_hertz.get(round(hertz(name) or 0)) or next(
            (own for own in ours if header_key(own) == header_key(name)), None
        )
        if not (same or by_hertz) and (same := ours[0] if len(ours) == len(found) == 1 else nearest(name, ours)):
            choices.ask(f"Is the log's `{name}` a check of the outcome `{same}`? It is taken to be.")
        if same:
            proposed.setdefault(same, written)
    if not proposed:
        choices.ask("Which of the log's columns check which outcome? Name each as under [outcomes], in `outcomes`.")
    return proposed or found


def _usual_wait(date: Profile, device: Profile | None) -> int:
    of_device = (device.ids if device else cells.blank(len(date.column))).codes
    checks = pd.DataFrame({"device": of_device, "day": date.days}).dropna().drop_duplicates().sort_values("day")
    waits = checks.groupby("device")["day"].diff().dt.days.dropna()
    return int(waits.quantile(_MOST_WAITS, interpolation="higher")) if len(waits) else Controls().check_every_days
