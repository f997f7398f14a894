"""What a kind of measurement brings with it: its words, notations, defaults and checklist."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Preset:
    name: str | None = None

    evaluator: str = "evaluator"
    device: str = "device"
    side: str | None = None  # what follows "left" and "right"; then there are no other sides
    outcomes: str = "outcomes"
    preposition: str = "on"  # before an outcome's name
    shift_units: Mapping[str, str] = field(default_factory=dict)  # where a difference has a unit of its own
    decimals: int | None = None  # of a shift; None for three significant digits
    picture: Literal["profile", "audiogram"] = "profile"  # of one subject's shifts

    # How cells are written. Patterns are matched in lower case and without spaces.
    units: tuple[str, ...] = ()  # ignored after a number
    no_response: re.Pattern[str] | None = None
    not_tested: re.Pattern[str] | None = None
    highest_floor: float = math.inf  # `<x` is an instrument's limit up to here
    lowest_ceiling: float = -math.inf  # and `>x` from here

    # What `init` goes by.
    no_response_codes: tuple[int, ...] = ()
    usual_words: str = ""  # a pattern for the kind of measurement that is usually checked
    other_words: str = ""  # and for the kind that is not
    other_kind: str = ""
    curved_in_age: bool = False
    summary: str = ""

    values: Mapping[str, float | str] = field(default_factory=dict)  # defaults for the study file's [values]
    frequencies: tuple[int, ...] = ()  # in hertz, where the outcomes are frequencies
    extended_frequencies: range = range(0)  # in hertz
    extended_minimum: float | None = None  # which takes the place of the minimum there
    bands: tuple[tuple[int, int], ...] = ()  # the lowest and highest of frequencies that go wrong together, in hertz
    min_shift: float = 0.0
    tolerance: float | None = None  # of a check in the device log
    calibrate_every_days: int | None = None
    simulated_shifts: tuple[float, ...] = ()
    always_has_device: bool = False
    checklist: tuple[str, ...] = (
        "Check the device against a reference of known value.",
        "Look for changes in its settings, parts or surroundings.",
        "Watch one measurement, and compare it with the protocol.",
        "Compare a few records with their source, for units and entry errors.",
    )
    technique_checklist: tuple[str, ...] = (  # for a shift that follows the person
        "Watch their technique in one measurement, and compare it with the protocol.",
        "Compare a few of their records with the source, for units and entry errors.",
        "Ask how they were trained, and whether they have changed anything.",
    )


GENERAL = Preset()

_LEVEL = r"\d{2,3}(\.0+)?(db(hl)?)?"
_OUTPUT_LIMIT = rf"(?=[6-9]\d|1\d\d){_LEVEL}"

AUDIOMETRY = Preset(
    name="audiometry",
    evaluator="audiologist",
    device="audiometer",
    side="ear",
    outcomes="frequencies",
    preposition="at",
    shift_units={"": "dB", "dB HL": "dB"},
    decimals=1,
    picture="audiogram",
    units=("dB HL", "dB"),
    no_response=re.compile(
        rf"({_LEVEL})?\(?(nr|n/r|n\.r\.?|noresponse)\)?(@|at)?({_LEVEL})?|(>=?|≥){_OUTPUT_LIMIT}|{_OUTPUT_LIMIT}\+"
    ),
    not_tested=re.compile(r"cnt|dnt|nt|cne|cno|(couldnot|didnot|not)(test|tested|obtain|obtained|done)"),
    highest_floor=0,  # <20 and >20 are the results of a screening, not thresholds
    lowest_ceiling=60,
    frequencies=(125, 250, 500, 750, 1000, 1500, 2000, 3000, 4000, 6000, 8000, 9000, 10000, 11200, 12500, 14000, 16000),
    no_response_codes=(666,),  # as in NHANES
    usual_words="air|ac|luft|ll",
    other_words="bone|bc|knochen|kl",
    other_kind="bone conduction",
    curved_in_age=True,
    summary="-10 to 120 dB HL in steps of 5; understands NR, CNT and >110",
    values={"unit": "dB HL", "minimum": -10.0, "maximum": 120.0, "step": 5.0},
    extended_frequencies=range(9000, 21000, 100),
    extended_minimum=-20.0,
    bands=((0, 1000), (500, 2000), (3000, 6000), (3000, 16000), (6000, 16000)),
    min_shift=3.0,
    tolerance=5.0,
    calibrate_every_days=366,  # yearly, in a leap year too
    simulated_shifts=(5.0, 10.0),
    always_has_device=True,
    checklist=(
        "Listen to each earphone: a clean tone at every frequency, even attenuator steps, no crossover.",
        "Flex the cords and reseat the plugs; make sure that left and right are not swapped.",
        "Test against the bioacoustic simulator, or a listener with known thresholds. 10 dB off fails.",
        # The tolerances of the acoustic check in 29 CFR 1910.95, Appendix E.
        "A smaller fault passes that test, so measure output and linearity too. Have it calibrated if it is 3 dB off "
        "at 500 Hz to 3 kHz, 4 dB at 4 kHz or 5 dB at 6 kHz.",
        "Measure the room's background noise.",
        "If the device passes: watch one test for technique, and compare a few records with their source.",
    ),
    technique_checklist=(
        "Watch their technique in one test: the instructions, the earphones' fit, the steps and the stopping rule.",
        "Have them and a colleague test the same listener on the same audiometer.",
        "Compare a few of their records with the source.",
    ),
)

PRESETS = {preset.name: preset for preset in (GENERAL, AUDIOMETRY)}
