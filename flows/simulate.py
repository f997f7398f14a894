"""The simulation flows. Replicates are seeded one by one, so no result depends on the workers."""

import numpy as np
import pandas as pd
from prefect import flow

from evalqc.detect.simulation.paper_tables import PAPER_REPLICATES, SCENARIOS, tabulate
from evalqc.flows.runners import run_all
from evalqc.tasks.guard import guarded
from evalqc.tasks.simulate.task import paper_replicates

_PAPER_BATCH = 500  # a second or two of work


@flow(name="evalqc-simulate-paper", persist_result=False)
@guarded
def simulate_paper(
    replicates: int = PAPER_REPLICATES, seed: int = 0, workers: int | None = None, dask_scheduler: str | None = None
) -> pd.DataFrame:
    """Tables 1 to 4 of the paper, a row for each cell."""
    batches = _batches(replicates, _PAPER_BATCH)
    calls = [{"scenario": index, "seed": seed, **batch} for index in range(len(SCENARIOS)) for batch in batches]
    counts = iter(run_all(paper_replicates, calls, workers=workers, dask_scheduler=dask_scheduler))
    return tabulate({scenario: np.concatenate([next(counts) for _ in batches]) for scenario in SCENARIOS})


def _batches(replicates: int, size: int) -> list[dict[str, int]]:
    return [{"start": start, "stop": min(start + size, replicates)} for start in range(0, replicates, size)]
