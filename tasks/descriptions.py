"""The caseloads, means and agreement of a stored run, for any of its days."""

from evalqc.detect.descriptions.tables import describe_dataset
from evalqc.followup.summary.period import SummaryPeriod
from evalqc.study.settings import Study, parse_study
from evalqc.study.store.artifacts import Tables, read_table
from evalqc.study.store.artifacts.descriptions import DESCRIPTION_SCHEMAS
from evalqc.study.store.history import RunRecord
from evalqc.study.store.manifest import Manifest
from evalqc.tasks import pipeline


def describe_run(study: Study, run: RunRecord, period: SummaryPeriod) -> Tables:
    """From its measurements, unless it has stored the same: it has them for all its days, from release 0.4.0 on."""
    folder = study.store_path / "runs" / run.run_id
    if period == SummaryPeriod() and all((folder / f"{name}.parquet").exists() for name in DESCRIPTION_SCHEMAS):
        return {name: read_table(folder, name) for name in DESCRIPTION_SCHEMAS}
    dataset = pipeline.stored_dataset(folder)
    if period != SummaryPeriod():
        dataset = dataset.where(lambda rows: period.holds(rows["date"]))
    as_it_ran = parse_study(Manifest.read(folder).settings, study.file)
    return describe_dataset(dataset, pipeline.options_for(as_it_ran, nightly=True))
