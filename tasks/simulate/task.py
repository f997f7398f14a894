"""The Prefect tasks of a simulation. Each takes a range of replicates and returns counts."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from evalqc.detect.arrays import Codes
from evalqc.detect.simulation.paper_tables import SCENARIOS, count_flags
from evalqc.tasks.guard import guarded


@task(name="paper-replicates", cache_policy=NO_CACHE, persist_result=False)
@guarded
def paper_replicates(scenario: int, seed: int, start: int, stop: int) -> Codes:
    return count_flags(SCENARIOS[scenario], seed, range(start, stop))
