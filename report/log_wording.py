"""What the device log shows, in plain words. No sentence names a control, since it may be a person."""

from collections.abc import Sequence
from typing import Any

from evalqc.detect.controls.steadiness import Answer
from evalqc.report.wording import Wording
from evalqc.study.store.artifacts.controls import ONLY_DEVICE
from evalqc.study.words import capitalised, counted, day, listing

Row = dict[str, Any]


def name_device(device: str, words: Wording, *, is_evaluators: bool = False) -> str:
    """`is_evaluators` if the log names a device by the evaluator whose own it is."""
    if device == ONLY_DEVICE:
        return f"the {words.device}"
    return f"the {words.device} of {words.subject(device, None)}" if is_evaluators else words.subject(None, device)


def word_fault(row: Row, words: Wording) -> Row:
    """The `headline` and `seen` of a row of `control_findings`."""
    is_over, has_shifted = row["until"] is not None, "control" in row["detectors"]
    size = _size(row["outcome"], row["shift"], words)
    device = name_device(row["checked_device"], words, is_evaluators=row["evaluator"] is not None)
    if row["device"] is not None:
        headline = f"{'read' if is_over else 'reads'} {size} in its checks"
    else:
        headline = (
            f"{'used' if is_over else 'uses'} a device that {'read' if is_over else 'reads'} {size} in its checks"
        )
    sizes = dict(zip(row["outcomes"], row["shifts"], strict=True))
    alike = [name for name in sizes if sizes[name] == row["shift"]]
    where = f"all {words.preset.outcomes}" if row["all_outcomes"] and len(alike) == len(sizes) else listing(alike)
    side = f", {words.side(row['side'])} only" if row["side"] else ""
    what = "were out of tolerance" if is_over else "are out of tolerance"
    if has_shifted:
        what = "drifted" if row["drifting"] else "shifted"
        what = what if is_over else f"have {what}"
    sentences = [f"The checks of {device} {what} {words.preset.preposition} {where}{side}."]
    if others := [
        f"{_size(name, sizes[name], words)} {words.preset.preposition} {name}" for name in sizes if name not in alike
    ]:
        sentences.append(f"Also {listing(others)}.")
    if has_shifted and row["first_failure"]:
        sentences.append(f"One was first out of tolerance on {day(row['first_failure'])}.")
    if row["goes_on"]:
        sentences.append("The earlier fault has outlasted its repair.")
    elif row["last_good_check"] is None:
        sentences.append("No check in the log has passed before.")
    elif row["is_start_known"]:
        sentences.append(f"The last good check was on {day(row['last_good_check'])}.")
    else:
        sentences.append(
            f"It began around {day(row['onset'])}, and the last check that was surely good was on "
            f"{day(row['last_good_check'])}."
        )
    if row["passing_since"]:
        sentences.append(f"The checks pass again since {day(row['passing_since'])}.")
    return {"headline": headline, "seen": " ".join(sentences)}


def doubt_control(*, others_are_steady: bool, other_devices: int, words: Wording) -> str | None:
    """Where the control may be at fault, and not the device."""
    if others_are_steady:
        return f"Only one of its controls shows this, so that control may have changed, and not the {words.device}."
    if other_devices:
        others = counted(other_devices, f"other {words.device}")
        return f"The same control has also moved on {others}. Try another control first."
    return None


def word_answer(answer: Answer, devices: Sequence[str]) -> str:
    """What the checks of these devices say of a shift in their participants."""
    whose = listing(devices)
    return {
        "steady": f"The checks of {whose} have stayed steady, so look to technique or the room first.",
        "faulty": f"The checks of {whose} show it too, which points to the device.",
        "calibrated": f"{capitalised(whose)} had a calibration at about that time. The checks began anew with it, "
        "so they cannot show whether it was wrong.",
        "no_past": f"The checks of {whose} have been steady, but they cannot show an error that was always there.",
    }[answer]


def _size(outcome: str, shift: float, words: Wording) -> str:
    own, direction = words.on(outcome), "high" if shift > 0 else "low"
    return f"{own.amount(abs(shift))} {direction}"
