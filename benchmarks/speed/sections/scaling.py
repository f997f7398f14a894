"""How the two stages grow with the participants, and what they cost at the size of a registry."""

from collections.abc import Iterator
from functools import partial

from benchmarks.speed.measuring import DisagreementError, Row, duration, peak_bytes, timed
from benchmarks.speed.studies import paper_rows, stage_one, stage_two
from evalqc.detect.simulation.paper_design import OUTLYING_EFFECTS, evaluator_names

GROWTH = 12


def measure() -> Iterator[Row]:
    costs = {caseload: _costs(caseload) for caseload in (120, 1200, 12_000)}
    for small, large in ((120, 1200), (1200, 12_000)):
        for stage in costs[small]:
            (seconds, memory), (more_seconds, more_memory) = costs[small][stage], costs[large][stage]
            slower, larger = more_seconds / seconds, more_memory / memory
            yield Row(
                f"{stage}, {50 * small:,} to {50 * large:,} participants, 50 evaluators",
                f"{duration(seconds)} to {duration(more_seconds)}: {slower:.1f} times the time, "
                f"{larger:.1f} times the memory",
                f"at most {GROWTH} times",
                max(slower, larger) <= GROWTH,
            )
    yield _registry()


def _costs(caseload: int) -> dict[str, tuple[float, int]]:
    rows = paper_rows(caseload=caseload)
    stages = {"Stage I": partial(stage_one, rows), "Stage II": partial(stage_two, stage_one(rows))}
    return {name: (timed(work, repeats=7)[0], peak_bytes(work)) for name, work in stages.items()}


def _registry() -> Row:
    rows = paper_rows(evaluators=2000, caseload=500)
    seconds, steps = timed(lambda: stage_two(stage_one(rows)), repeats=3)
    if sorted(steps.flagged) != evaluator_names(2000)[: len(OUTLYING_EFFECTS)]:
        raise DisagreementError("The flags at registry size are not the planted outliers.")
    memory = peak_bytes(lambda: stage_two(stage_one(rows))) + rows.memory_usage(deep=True).sum()
    return Row(
        "Both stages, 1,000,000 participants x 2 ears, 2,000 evaluators",
        f"{duration(seconds)} and {memory / 1e9:.2f} GB, the rows included",
        "within 4 GB",
        bool(memory <= 4e9),
    )
