"""The report step: the run's page."""

from evalqc.report.run_pages import write_report
from evalqc.study.store.run import Run
from evalqc.tasks.step import step


@step
def report(run: Run) -> None:
    write_report(run)
