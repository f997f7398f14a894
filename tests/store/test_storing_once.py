import errno
import os
from types import SimpleNamespace

import pandas as pd
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

from evalqc.study.store import disk
from evalqc.study.store.artifacts import read_table
from evalqc.study.store.run import Run
from evalqc.tasks import pipeline
from support.studies import StudyOnDisk, analyse, small_extract


def test_an_unchanged_table_costs_nothing_and_is_still_at_its_path(three_nights):
    _, changed, unchanged = (three_nights.store.runs / run["run_id"] for run in three_nights.json("history")["runs"])
    own = {file.name for file in unchanged.iterdir() if file.stat().st_nlink == 1}
    assert own <= {"manifest.json", "report.html"}
    assert not any(file.is_symlink() for file in unchanged.iterdir())
    assert (unchanged / "measurements.parquet").samefile(changed / "measurements.parquet")


def test_a_disk_without_links_keeps_copies(lived, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    lived.good_night()
    assert lived.json("erase", "--participant", lived.extract["participant"][0], "--why", "Withdrew", "--yes")
    assert lived.json("verify")["verified"]


def test_only_the_columns_in_use_are_kept(lived, files_holding):
    earlier = files_holding(lived, "Surname0001x")
    summary = lived.configure(store={"columns": "used"}).good_night()
    assert summary["changes"] == {"added": 0, "changed": 0, "removed": 0}
    assert files_holding(lived, "Surname0001x") == earlier
    kept = pd.read_parquet(lived.store.extracts / summary["sources"][0]["sha256"])
    assert {"participant", "R8000", "age"} < set(kept)
    assert not {"surname", "R4000"} & set(kept)
    assert lived.json("replay")["matches"]


@pytest.mark.parametrize("crossed", [False, True])
def test_a_compact_covariance_can_be_had_in_full(lived, crossed):
    if crossed:
        again = lived.extract.head(40).assign(audiologist=lived.extract["audiologist"].tail(40).to_numpy())
        lived.write(pd.concat([lived.extract, again.assign(test_date="2025-12-30")]))
    expected = analyse(lived.settings, nightly=True).tables
    summary = lived.configure(store={"covariance": "compact"}).good_night()
    folder = lived.store.runs / summary["run_id"]
    assert read_table(folder, "covariance").empty
    pd.testing.assert_frame_equal(read_table(folder, "steps"), expected["steps"], rtol=1e-9)
    assert len(read_table(folder, "covariance_factors")) == (0 if crossed else 2 * 10 * 2)
    lived.json("show", "--covariance", lived.folder / "covariance.parquet")
    written = pd.read_parquet(lived.folder / "covariance.parquet")
    pd.testing.assert_frame_equal(written, expected["covariance"], check_categorical=False, rtol=1e-10)


def test_a_file_that_is_held_open_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(), PermissionError()], os.replace

    def replace_unless_open(*arguments):
        if refusals:
            raise refusals.pop()
        replace(*arguments)

    monkeypatch.setattr(os, "replace", replace_unless_open)
    monkeypatch.setattr(disk, "_OPEN_FILES_BLOCK", True)
    disk.write_text(tmp_path / "page", "new")
    assert ((tmp_path / "page").read_text(), refusals) == ("new", [])


def test_a_page_that_cannot_be_refreshed_fails_no_run(lived):
    (lived.store.path / "index.html").unlink()
    (lived.store.path / "index.html").mkdir()
    summary = lived.good_night()
    assert (summary["status"], "could not be refreshed" in summary["warnings"][0]) == ("complete", True)


@pytest.mark.parametrize("rows", [40, 17_000])  # a long table is decoded a column at a time
def test_the_measurements_that_a_run_holds_are_those_of_its_file(tmp_path, rows):
    extract = small_extract(participants=rows).astype({"R1000": object})
    extract.loc[[1, 2], ["R1000", "audiologist", "test_date"]] = ["x", None, None]
    measurements = pipeline.read(StudyOnDisk(tmp_path, extract).settings).measurements
    run = Run(None, SimpleNamespace(runs=tmp_path.parent), SimpleNamespace(run_id=tmp_path.name))
    run.write({"measurements": measurements})
    in_memory = run.read("measurements")
    by_pyarrow = pq.read_table(tmp_path / "measurements.parquet").to_pandas(date_as_object=False)
    for decoded in (read_table(tmp_path, "measurements"), by_pyarrow):
        assert_frame_equal(in_memory, decoded, check_exact=True, check_categorical=False, check_dtype=False)
        assert list(map(str, in_memory.dtypes)) == list(map(str, decoded.dtypes))
