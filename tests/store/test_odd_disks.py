"""Network shares and other disks that lack what a local one has. The system's answers are stood in for."""

import errno
import os
import shutil
import stat

import pytest

from evalqc.study.settings import load_study, parse_study
from evalqc.study.store.disk import write_text
from evalqc.study.store.folder import Store
from evalqc.study.store.verification import verify_store
from support import ROOT


def refusing(number):
    def refuse(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return refuse


@pytest.mark.parametrize("chmod", [lambda *_, **__: None, refusing(errno.EPERM), refusing(errno.ENOTSUP)])
def test_a_store_that_cannot_be_closed_works_and_says_so(tmp_path, monkeypatch, chmod):
    study = parse_study({"columns": {"evaluator": "e"}, "outcomes": {"o": "o"}}, tmp_path / "study.toml")
    study.store_path.mkdir()
    study.store_path.chmod(0o755)
    with monkeypatch.context() as share:
        share.setattr(os, "chmod", chmod)
        assert "dir_mode=0700" in Store.open_for_writing(study).open_to_others_because(None)
    assert Store.open_for_writing(study).open_to_others_because(None) is None


def test_staff_are_told_of_an_open_store(study, monkeypatch):
    study.settings.store_path.mkdir()
    study.settings.store_path.chmod(0o755)
    monkeypatch.setattr(os, "chmod", lambda *_, **__: None)
    assert "store_open" in [alert["kind"] for alert in study.good_night()["alerts"]]


def test_a_folder_that_cannot_be_flushed_is_no_fault_but_a_failing_disk_is(tmp_path, monkeypatch):
    def fail_on_folders(number):
        monkeypatch.setattr(os, "fsync", lambda file: stat.S_ISDIR(os.fstat(file).st_mode) and refusing(number)())

    fail_on_folders(errno.EINVAL)
    write_text(tmp_path / "file", "text")
    assert (tmp_path / "file").read_text() == "text"
    fail_on_folders(errno.EIO)
    with pytest.raises(OSError, match="Input/output"):
        write_text(tmp_path / "file", "text")


@pytest.mark.parametrize(
    ("name", "is_tampering"),
    [("._manifest.json", False), (".nfs000000000a1b2c3d00000001", False), ("@eaDir", False), (".notes", True)],
)
def test_what_a_system_leaves_in_a_store_is_no_tampering(tmp_path, name, is_tampering):
    shutil.copytree(ROOT / "tests" / "fixtures" / "store-format-2", tmp_path, dirs_exist_ok=True)
    store = Store.open(load_study(tmp_path / "study.toml"))
    for folder in (store.path, max(store.runs.iterdir()), store.runs, store.extracts):
        (folder / name).write_text("litter")
    assert len(verify_store(store).problems) == 4 * is_tampering
