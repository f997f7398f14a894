"""The analyses that start from a frame of measurements."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from evalqc.api.arguments import checked_options
from evalqc.api.results import Outliers, describe_dropped
from evalqc.api.rows import prepare
from evalqc.detect.fitting import fit_study
from evalqc.detect.options import Correlation, Engine, Method, Spread, Variance
from evalqc.detect.untestable import UntestableError
from evalqc.detect.verdict import Verdict
from evalqc.detect.verdict.backtest import backtest_study
from evalqc.detect.verdict.evidence import Evidence


def find_outliers(
    frame: pd.DataFrame,
    *,
    evaluator: str,
    outcome: str | Sequence[str],
    participant: str | None = None,
    covariates: Sequence[str] = (),
    method: Method = "calibrated",
    variance: Variance = "auto",
    correlation: Correlation = "exchangeable",
    alpha: float = 0.05,
    max_outliers: int = 10,
    trim: float = 0.2,
    trim_count: int | None = None,
    spread: Spread = "none",
    categorical: Sequence[str] = (),
    date: str | None = None,
    device: str | None = None,
    side: str | None = None,
    min_participants: int = 5,
    min_shift: float = 0.0,
    engine: Engine = "structured",
) -> Outliers:
    """Find the evaluators whose measurements stand out, in one look at the data.

    `frame` has a row for each measurement, and is left as it is. Rows that lack the evaluator, the participant, the
    outcome or a covariate are left out and counted in `.dropped`.

    Args:
        evaluator: the column that says who measured.
        outcome: the column of measurements; or several, each an outcome of its own.
        participant: the column that says who was measured. Without it, each row is a different participant.
        covariates: terms to adjust for: `name`, `name^2` or `a:b`. Text columns are categorical.
        method: "calibrated" holds its error rate on small and skewed samples; "paper" is Xu and Wang's test.
        variance, correlation, engine: of the paper's stage I.
        alpha: the chance of any false flag; with "paper", for each outcome.
        max_outliers: the steps of the test.
        trim, trim_count: the share, or instead the number, of evaluators trimmed from each end of their mean.
        spread: "random" allows for ordinary differences between evaluators. Calibrated only.
        categorical: numeric covariates that are codes.
        date, device, side: columns that let it find recent shifts, faulty devices and one-sided faults.
        min_participants: an evaluator with fewer is listed as untestable.
        min_shift: a smaller shift, in the outcome's units, is not flagged. Calibrated only.

    Raises:
        SettingsError: an argument cannot be used.
        InputError: the frame cannot be used, or nobody in it can be tested.
    """
    options = checked_options(
        method=method,
        variance=variance,
        correlation=correlation,
        alpha=alpha,
        max_outliers=max_outliers,
        trim=trim,
        trim_count=trim_count,
        spread=spread,
        min_participants=min_participants,
        min_shift=min_shift,
        engine=engine,
    )
    roles = {"evaluator": evaluator, "participant": participant, "date": date, "device": device, "side": side}
    data = prepare(frame, roles, outcome, covariates, categorical)
    options = replace(options, covariates=data.terms)
    evidence = Evidence(data.rows, partial(fit_study, data.rows, options), options)
    if len(evidence.untestable) == len(evidence.outcomes):
        message = f"Nobody could be tested. {evidence.explain_untestable()} {describe_dropped(data.dropped)}"
        raise UntestableError(message.strip())
    return Outliers(Verdict(evidence, data.roster), data.dropped)


def backtest(
    frame: pd.DataFrame,
    *,
    evaluator: str,
    outcome: str | Sequence[str],
    date: str,
    participant: str | None = None,
    covariates: Sequence[str] = (),
    alpha: float = 0.05,
    method: Method = "calibrated",
    variance: Variance = "auto",
    correlation: Correlation = "exchangeable",
    max_outliers: int = 10,
    trim: float = 0.2,
    trim_count: int | None = None,
    spread: Spread = "none",
    categorical: Sequence[str] = (),
    device: str | None = None,
    side: str | None = None,
    min_participants: int = 5,
    min_shift: float = 0.0,
) -> pd.DataFrame:
    """Apply the nightly rule after each date, to the rows up to that date, and list each first flag.

    The arguments are those of `find_outliers`, but the calibrated `alpha` is the chance of any false flag in a year.
    Rows with a missing value, and outcomes that could not be tested, are reported in a warning and in `.attrs`.

    Returns:
        A row for each evaluator or device ever flagged, earliest first: `evaluator`, `date`, `detector`, `device`
        (instead of `evaluator`, when a shared device is flagged), `outcome` (missing when the evidence was pooled over
        outcomes) and `participants` (theirs, by that date).

    Raises:
        SettingsError: an argument cannot be used.
        InputError: the frame cannot be used, or nobody could be tested on any night.
    """
    options = checked_options(
        method=method,
        variance=variance,
        correlation=correlation,
        alpha=alpha,
        max_outliers=max_outliers,
        trim=trim,
        trim_count=trim_count,
        spread=spread,
        min_participants=min_participants,
        min_shift=min_shift,
    )
    roles = {"evaluator": evaluator, "participant": participant, "date": date, "device": device, "side": side}
    data = prepare(frame, roles, outcome, covariates, categorical, required=("evaluator", "date"))
    try:
        result = backtest_study(data.rows, replace(options, covariates=data.terms))
    except UntestableError as error:
        raise UntestableError(f"{error} {describe_dropped(data.dropped)}".strip()) from None
    untested = [f"{name} could not be tested. {reason}" for name, reason in result.untestable.items()]
    if caution := " ".join([describe_dropped(data.dropped), *untested]).strip():
        warnings.warn(caution, stacklevel=2)
    result.first_flags.attrs = {"dropped": data.dropped, "untestable": result.untestable}
    return result.first_flags
