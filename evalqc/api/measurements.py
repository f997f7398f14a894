"""The analyses that start from a frame of measurements."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import pandas as pd

from evalqc.api.results import Outliers, describe_dropped
from evalqc.detect.options import Options
from evalqc.detect.results.backtest import backtest_study
from evalqc.detect.untestable import UntestableError
from evalqc.extract.frames.source import read_frame
from evalqc.study.settings import Study
from evalqc.study.settings.options import OPTIONS, DetectionOptions, checked_options
from evalqc.tasks import pipeline

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
OutcomeColumns = str | Sequence[str | Sequence[str]] | Mapping[str, str | Sequence[str] | Mapping[str, str]]
SpecialCodes = float | str | Sequence[float | str]


def _takes_options(**defaults: Any) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Spell a function's `**options` out as the detection options, in its signature and its docstring."""

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        signature = inspect.signature(function)
        *named, _ = signature.parameters.values()
        options = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=defaults.get(name, each.default),
                annotation=each.annotation,
            )
            for name, each in OPTIONS.items()
        ]
        signature = signature.replace(parameters=[*named, *options])

        @functools.wraps(function)
        def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
            given = signature.bind(*args, **kwargs)
            given.apply_defaults()
            if "min_shift" not in kwargs:
                given.arguments["min_shift"] = None  # the preset's, which is 0 without one
            return function(*given.args, **given.kwargs)

        described = "\n        ".join(f"{name}: {option.about}" for name, option in OPTIONS.items())
        wrapper.__doc__ = (function.__doc__ or "").replace("options: the detection options.", described)
        wrapper.__signature__ = signature  # type: ignore[attr-defined]
        return wrapper

    return decorate


@_takes_options(spread="none", min_shift=0.0)
def find_outliers(
    frame: pd.DataFrame,
    *,
    evaluator: str,
    outcome: OutcomeColumns,
    participant: str | None = None,
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    date: str | None = None,
    device: str | None = None,
    side: str | None = None,
    site: str | None = None,
    batch: str | None = None,
    kind: str | Mapping[str, str | None] | None = None,
    exposure: str | Mapping[str, str | None] | None = None,
    preset: str | None = None,
    no_response: SpecialCodes = (),
    no_response_value: float | None = None,
    missing: SpecialCodes = (),
    **options: Any,
) -> Outliers:
    """Find the evaluators whose measurements stand out, in one look at the data.

    `frame` has a row for each measurement, and is left as it is. Rows that lack the evaluator, the participant, the
    outcome or a covariate are left out and counted in `.dropped`.

    Args:
        evaluator: the column that says who measured.
        outcome: the column of measurements; or several, each an outcome of its own. In a list, a pair of columns is
            one outcome on two sides. A mapping names them: `{"4 kHz": {"right": "R4000", "left": "L4000"}}`.
        participant: the column that says who was measured. Without it, each row is a different participant.
        covariates: terms to adjust for: `name`, `name^2` or `a:b`. Text columns are categorical.
        categorical: numeric covariates that are codes.
        date, device, side: columns that let it find recent shifts, faulty devices and one-sided faults.
        site: the column that says which evaluators draw on one population.
        batch: the column that says who was measured together. Without it, one evaluator's participants of a day.
        kind: "yes-no" or "count", for outcomes that are events: one for all, or a mapping from outcome to kind.
        exposure: the column that a count is per, such as days of follow-up: one for all counts, or a mapping.
        preset: "audiometry", for its range, step, notations, wording and `min_shift`.
        no_response, missing: the codes for no response and for a missing value, such as 666 and 888.
        no_response_value: what no response counts as, if not the preset's maximum.
        options: the detection options.

    Raises:
        SettingsError: an argument cannot be used.
        InputError: the frame cannot be used, or nobody in it can be tested.
    """
    roles = {"evaluator": evaluator, "participant": participant, "date": date, "device": device, "side": side}
    roles |= {"site": site, "batch": batch}
    values = {"preset": preset, "no_response": no_response, "no_response_value": no_response_value, "missing": missing}
    options = checked_options(options)
    source = read_frame(frame, roles, outcome, covariates, categorical, kind, exposure, values)
    (dataset, dropped), notes = pipeline.frame_dataset(source), source.ingested.notes
    results = pipeline.judge(dataset, _options(source.study, options))
    if notes:
        warnings.warn(" ".join(notes), stacklevel=3)
    return Outliers(results, source.study, dropped, notes)


@_takes_options(spread="auto", min_shift=0.0)
def backtest(
    frame: pd.DataFrame,
    *,
    evaluator: str,
    outcome: OutcomeColumns,
    date: str,
    participant: str | None = None,
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    device: str | None = None,
    side: str | None = None,
    site: str | None = None,
    batch: str | None = None,
    kind: str | Mapping[str, str | None] | None = None,
    exposure: str | Mapping[str, str | None] | None = None,
    preset: str | None = None,
    no_response: SpecialCodes = (),
    no_response_value: float | None = None,
    missing: SpecialCodes = (),
    **options: Any,
) -> pd.DataFrame:
    """Apply the nightly rule after each date, to the rows up to that date, and list each first flag.

    The arguments are those of `find_outliers`, but the calibrated `alpha` is the chance of any false flag in a year.
    Rows with a missing value, and outcomes that could not be tested, are reported in a warning and in `.attrs`.

    Returns:
        A row for each subject ever flagged, for a shift or a pattern, earliest first: `evaluator`, `date`, `detector`,
        `device` (instead of `evaluator`, when a shared device is flagged), `outcome` (missing when the evidence was
        pooled over outcomes) and `participants` (theirs, by that date).
        With `site`, a column of that name too, for a whole site.

    Raises:
        SettingsError: an argument cannot be used.
        InputError: the frame cannot be used, or nobody could be tested on any night.
    """
    roles = {"evaluator": evaluator, "participant": participant, "date": date, "device": device, "side": side}
    roles |= {"site": site, "batch": batch}
    values = {"preset": preset, "no_response": no_response, "no_response_value": no_response_value, "missing": missing}
    options = checked_options(options)
    source = read_frame(frame, roles, outcome, covariates, categorical, kind, exposure, values, needs_dates=True)
    (dataset, dropped), notes = pipeline.frame_dataset(source), source.ingested.notes
    try:
        result = backtest_study(dataset, _options(source.study, options))
    except UntestableError as error:
        raise UntestableError(f"{error} {describe_dropped(dropped)}".strip()) from None
    untested = [f"{name} could not be tested. {reason}" for name, reason in result.untestable.items()]
    if caution := " ".join([describe_dropped(dropped), *notes, *untested]).strip():
        warnings.warn(caution, stacklevel=3)
    result.first_flags.attrs = {"dropped": dropped, "untestable": result.untestable, "notes": list(notes)}
    return result.first_flags


def _options(study: Study, given: dict[str, Any]) -> Options:
    return pipeline.options_for(study.model_copy(update={"detection": DetectionOptions(**given)}), nightly=False)
