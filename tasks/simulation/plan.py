"""What the replicates of a simulation on a study's own data need to know. It holds no rows."""

from dataclasses import dataclass, field
from pathlib import Path

from evalqc.detect.options import Options
from evalqc.detect.simulation.faults import PlantedFault


@dataclass(frozen=True, kw_only=True)
class Plan:
    rows_file: Path
    options: Options
    faults: tuple[PlantedFault, ...]
    spreads: tuple[float, ...]  # between evaluators, on each outcome
    shift_unit: str
    participants: int
    left_out: int = 0  # participants, whose visits lie in the study's real findings
    evaluators: int
    days: int | None  # from the first date to the last
    untested_outcomes: dict[str, str]  # left out of the simulation, and why
    planted_in: tuple[str, ...] = ()  # the outcomes that get the faults
    untested_patterns: dict[str, str] = field(default_factory=dict)  # planted, but nobody can be tested for them
