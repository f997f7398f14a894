"""The analysis that starts from a frame of device checks."""

import warnings
from collections.abc import Mapping, Sequence

import pandas as pd

from evalqc.detect.controls.findings import describe_fault
from evalqc.extract.frames.device_log import read_log_frame
from evalqc.study.settings.controls import Controls
from evalqc.tasks import device_log

_DAYS = ("date", "onset", "until", "last_good_check", "passing_since")
_COLUMNS = ("device", "date", "detector", "outcomes", "side", "shift", *_DAYS[1:], "drifting", "shifts")


def check_controls(
    frame: pd.DataFrame,
    *,
    device: str | None = None,
    date: str,
    outcome: str | Sequence[str],
    side: str | None = None,
    control: str | None = None,
    calibrated: str | None = None,
    tolerance: float | str | Mapping[str, float | str] | None = None,
    target: float | str | Mapping[str, float | str] | None = None,
    min_shift: float = 0.0,
    alpha: float = Controls().alpha,
) -> pd.DataFrame:
    """Go through a log of device checks day by day, and list each fault.

    `frame` has a row for each check, in any order, and is left as it is. Rows that cannot be used, and devices that
    could not be tested, are reported in a warning and in `.attrs`.

    Args:
        device: the column that says which device was checked. Without it, there is only one.
        date: the column of days or times. Of several checks in a day, the last stands.
        outcome: the column of readings; or several, each an outcome of its own.
        side: the column that says which earphone, say, was checked.
        control: the column that names the simulator, listener, phantom or lot. Each has a baseline of its own.
        calibrated: the column that marks the first check after a calibration, or gives the last calibration's date.
        tolerance: how far a check may be from its baseline: an amount, a share such as "2%", or either by outcome.
        target: the baseline, as a number or a column, or either by outcome. Without it, the first checks give one.
        min_shift: a smaller shift, in the outcomes' unit, is not flagged. Give it to have the outcomes pooled.
        alpha: the chance of any false alert of a small shift in a year, for all devices together.

    Returns:
        A row for each fault, earliest first: `device`; the `date` and the `detector` of its first alert, which is
        "tolerance" or "control"; `outcomes`, `side` (missing for both) and `shift`; `onset` and `until`, the first and
        the last check that show it (`until` is missing while it lasts); `last_good_check` and `passing_since`, the
        checks around them; `drifting`; and `shifts`, one for each of `outcomes`.

    Raises:
        SettingsError: an argument cannot be used.
        InputError: the frame cannot be used.
    """
    roles = {"device": device, "date": date, "side": side, "control": control, "calibrated": calibrated}
    rules = {"tolerance": tolerance, "target": target, "alpha": alpha}
    study, ingested = read_log_frame(frame, roles, outcome, rules, min_shift)
    results, dropped = device_log.judge_frame(study, ingested)
    rows = [
        describe_fault(fault, results) | {"device": None if device is None else name, "detector": fault.detector}
        for name, faults in results.faults.items()
        for fault in faults
    ]
    found = pd.DataFrame(rows, columns=list(_COLUMNS))
    types = dict.fromkeys(_DAYS, "datetime64[ms]") | dict.fromkeys(("device", "detector", "side"), "str")
    found = found.astype(types | {"shift": float, "drifting": bool}).sort_values(
        "date", kind="stable", ignore_index=True
    )
    untested, notes = results.untested(), [*ingested.notes, *results.remarks()]
    cautions = [f"{count:,} row(s) were left out for {why}." for why, count in dropped.items()]
    cautions += [
        f"{f'Device {name}' if device else 'The device'} could not be tested: {why}." for name, why in untested.items()
    ]
    if caution := " ".join([*cautions, *notes]):
        warnings.warn(caution, stacklevel=2)
    found.attrs = {"dropped": dropped, "untestable": untested, "notes": notes}
    return found
