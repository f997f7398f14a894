"""Simulated studies, and NHANES thresholds given to invented evaluators, as the rows that the statistics take."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Floats
from evalqc.detect.simulation.paper_design import SimulatedStudy, paper_study
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

Generator = np.random.Generator
Noise = Literal["normal", "skewed", "binary", "noisier"]  # noisier: normal, but doubled for the first evaluator

FIRST_DAY = np.datetime64("2025-01-01")
FREQUENCIES = (500, 1000, 2000, 3000, 4000, 6000, 8000)
AGE = COVARIATE_PREFIX + "age"
_NO_RESPONSE, _NOT_OBTAINED, _CEILING = 666, 888, 120


def drawn(
    generator: Generator, evaluators: int = 50, caseload: int | Codes = 120, noise: Noise = "normal", ears: int = 2
) -> SimulatedStudy:
    """The paper's design with sigma 10. Skewed noise is log-normal (skewness 2.9), and read on a 5 dB grid."""
    draw = partial(paper_study, rho=0.5 if ears == 2 else None, evaluators=evaluators, caseload=caseload)
    seed = generator.integers(2**63)
    study = draw(np.random.default_rng(seed), sigma=10)
    if noise == "normal":
        return study
    level = draw(np.random.default_rng(seed), sigma=0).values
    errors = study.values - level
    if noise == "noisier":
        return replace(study, values=study.values + errors * (study.evaluator == 0))
    skewed = level + 10 * np.exp(0.07 * errors) / 1.016
    return replace(study, values=5 * np.round(skewed / 5) if noise == "skewed" else 1.0 * (skewed > 34))


def simulated(
    generator: Generator, evaluators: int = 50, caseload: int | Codes = 120, noise: Noise = "normal", ears: int = 2
) -> pd.DataFrame:
    return drawn(generator, evaluators, caseload, noise, ears).rows()


def uneven_caseloads(generator: Generator, evaluators: int = 50) -> Codes:
    return generator.permutation(np.geomspace(5, 400, evaluators).round().astype(np.intp))


def without_sides(rows: pd.DataFrame) -> pd.DataFrame:
    """Both ears as plain repeats, so that the whole of alpha goes to the stepwise test."""
    return rows.assign(side=rows["occasion"])


def by_participant(rows: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    return values[rows["participant"].cat.codes]


def participants(rows: pd.DataFrame) -> int:
    return len(rows["participant"].cat.categories)


def on_days(rows: pd.DataFrame, day: np.ndarray) -> pd.DataFrame:
    return rows.assign(date=(FIRST_DAY + day).astype("datetime64[ms]"))


def dated(generator: Generator, rows: pd.DataFrame, days: int = 365) -> pd.DataFrame:
    return on_days(rows, by_participant(rows, generator.integers(days, size=participants(rows))))


def with_shared_devices(generator: Generator, rows: pd.DataFrame, devices: int = 6) -> pd.DataFrame:
    """Each evaluator has a usual device, and takes another for one participant in five."""
    count = participants(rows)
    borrowed = by_participant(rows, np.where(generator.random(count) < 0.2, generator.integers(1, devices, count), 0))
    device = (rows["evaluator"].cat.codes.to_numpy() + borrowed) % devices
    return rows.assign(device=pd.Categorical.from_codes(device, [f"D{number + 1}" for number in range(devices)]))


def revisited(generator: Generator, rows: pd.DataFrame, visits: int, *, same_evaluator: bool) -> pd.DataFrame:
    """Everyone comes back at intervals of four months, with a retest error of 5 dB."""
    first, waves = generator.integers(120, size=participants(rows)), []
    for wave in range(visits):
        again = on_days(rows, by_participant(rows, first + 120 * wave))
        error = by_participant(rows, generator.normal(0, 4, participants(rows))) + generator.normal(0, 3, len(rows))
        if not same_evaluator:
            names = rows["evaluator"].cat.categories
            chosen = by_participant(rows, generator.integers(len(names), size=participants(rows)))
            again["evaluator"] = pd.Categorical.from_codes(chosen, names)
        waves.append(again.assign(value=rows["value"] + error))
    return pd.concat(waves, ignore_index=True)


def shifted(rows: pd.DataFrame, where: pd.Series | np.ndarray, size: float) -> pd.DataFrame:
    return rows.assign(value=rows["value"] + size * np.asarray(where))


def read_nhanes(file: Path, frequencies: Sequence[int] = FREQUENCIES, *, with_gaps: bool = False) -> pd.DataFrame:
    """No response stands at the audiometer's ceiling."""
    wide = pd.read_csv(file, parse_dates=["test_date"]).dropna(subset=["age", "sex", "self_rated"])
    shared = {
        **{"participant": wide["participant"], "evaluator": wide["audiologist"], "device": wide["device"]},
        **{"date": wide["test_date"], "occasion": None, "before_fix": False, AGE: wide["age"].astype(float)},
        **{COVARIATE_PREFIX + name: wide[name] for name in ("sex", "self_rated")},
    }
    cells = [
        pd.DataFrame(shared | {"outcome": f"{hertz} Hz", "side": side, "value": wide[f"{side[0].upper()}{hertz}"]})
        for hertz in frequencies
        for side in ("left", "right")
    ]
    rows = pd.concat(cells, ignore_index=True)
    rows["value"] = rows["value"].replace({_NO_RESPONSE: _CEILING, _NOT_OBTAINED: np.nan})
    rows = rows if with_gaps else rows.dropna(subset="value")
    rows = rows.astype(dict.fromkeys(rows.columns.drop(["date", "before_fix", AGE, "value"]), "category"))
    return rows.assign(outcome=rows["outcome"].cat.set_categories([f"{hertz} Hz" for hertz in frequencies]))


def dealt(generator: Generator, evaluator: Codes, age: Floats | None = None) -> Codes:
    """The same caseloads dealt out anew. Given the participants' ages, a quarter of the staff see older people."""
    if age is None:
        return generator.permutation(evaluator)
    count = evaluator.max() + 1
    geriatric = generator.permutation(count) < count // 4
    queue = np.argsort((age - age.mean()) / age.std() + generator.normal(size=len(age)))
    return evaluator[np.argsort(geriatric[evaluator] + generator.random(len(age)))][np.argsort(queue)]


def reassigned(generator: Generator, rows: pd.DataFrame) -> pd.DataFrame:
    """Dealt out anew and dated anew, without devices."""
    first = np.unique(rows["participant"].cat.codes, return_index=True)[1]
    evaluator = by_participant(rows, dealt(generator, rows["evaluator"].cat.codes.to_numpy()[first]))
    names = rows["evaluator"].cat.categories
    return dated(generator, rows.assign(evaluator=pd.Categorical.from_codes(evaluator, names), device=rows["occasion"]))


def dealer(rows: pd.DataFrame, *, case_mix: bool) -> Callable[[Generator], pd.DataFrame]:
    """Deals one outcome's rows out anew for a single look, without dates, devices or sides."""
    rows = without_sides(rows).assign(device=rows["occasion"], date=pd.NaT)
    people = rows.iloc[np.unique(rows["participant"].cat.codes, return_index=True)[1]]
    rows = rows.assign(participant=rows["participant"].cat.remove_unused_categories())
    evaluator, age = people["evaluator"].cat.codes.to_numpy(), people[AGE].to_numpy() if case_mix else None
    names = rows["evaluator"].cat.categories
    return lambda generator: rows.assign(
        evaluator=pd.Categorical.from_codes(by_participant(rows, dealt(generator, evaluator, age)), names)
    )


def as_rows(outcome: str = "value", **columns: object) -> pd.DataFrame:
    rows = pd.DataFrame({"device": None, "side": None, "occasion": None, "outcome": outcome, **columns})
    labels = rows.columns.intersection(["participant", "evaluator", "device", "site", "side", "occasion", "outcome"])
    return rows.astype(dict.fromkeys(labels, "category")).assign(before_fix=False)


def survey(teams: int, days: int, correlation: float, generator: Generator, size: int = 20) -> pd.DataFrame:
    """Children's z-scores. Each team sees one village a day, and no column names it."""
    village = np.repeat(np.arange(teams * days), size)
    own = generator.normal(0, np.sqrt(1 - correlation), len(village))
    value = generator.normal(0, np.sqrt(correlation), teams * days)[village] + own
    rows = as_rows(participant=np.arange(len(village)), evaluator=village % teams, value=value.round(2))
    return on_days(rows, village // teams)


def monthly_weights(each: int, trend: float, generator: Generator, sites: int = 6, visits: int = 8) -> pd.DataFrame:
    """People differ by 12 kg, and their own weights by 0.8 kg, besides a `trend` of so many kg a month."""
    person, month = np.divmod(np.arange(sites * each * visits), visits)
    own = generator.normal([[70], [0]], [[12], [trend]], (2, sites * each))[:, person]
    value = own[0] + own[1] * month + generator.normal(0, 0.8, len(person))
    rows = as_rows(participant=person, evaluator=person % sites, value=value.round(1))
    return on_days(rows, generator.integers(120, size=sites * each)[person] + 28 * month)


def observers(shift: float, noise: float, generator: Generator, people: int = 30) -> pd.DataFrame:
    """Blood pressures. The third observer is `shift` high, and `noise` times as erratic."""
    person, observer = np.divmod(np.arange(3 * people), 3)
    errors = generator.normal(0, 6, len(person)) * np.where(observer == 2, noise, 1) + shift * (observer == 2)
    value = generator.normal(125, 18, people)[person] + errors
    return on_days(
        as_rows(participant=person, evaluator=np.array(list("ABC"))[observer], value=value.round()), 3 * person
    )
