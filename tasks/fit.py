"""The fit step: the paper's stage I for each outcome, and the baselines of the device log."""

from collections.abc import Callable

from evalqc.study.store.run import Run
from evalqc.tasks import pipeline
from evalqc.tasks.log_steps import fit_log
from evalqc.tasks.step import step


@step
def fit(run: Run, on_cluster: Callable[[Run], None] | None = None) -> None:
    if on_cluster:
        on_cluster(run)
    else:
        run.write(pipeline.fit(pipeline.run_dataset(run), pipeline.options_for(run.study, nightly=True)))
    fit_log(run)
