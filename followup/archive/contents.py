"""The archive's files, as one zip."""

import hashlib
import io
import json
import zipfile
from collections.abc import Sequence
from importlib import resources

from evalqc.followup.archive.page import render_first_page
from evalqc.followup.archive.withholding import Withholder
from evalqc.report.later import notice_of_changes
from evalqc.report.ledger_csv import ledger_csv
from evalqc.report.wording import Wording
from evalqc.study.cases.fold import read_cases
from evalqc.study.settings import Study
from evalqc.study.store.folder import Store
from evalqc.study.store.history import last_complete_run
from evalqc.study.store.ledger import LEDGER_FILE
from evalqc.study.store.manifest import REPORT_FILE
from evalqc.study.store.verification import Verification


def build_archive(store: Store, study: Study, loose_ends: Sequence[str], verification: Verification) -> bytes:
    """Call it once the ledger has the study's end."""
    ledger = Withholder(store)
    recorded = [entry.data["settings"] for entry in ledger.entries if entry.kind == "settings_changed"]
    settings = recorded[-1] if recorded else {}
    files = {
        LEDGER_FILE: ledger.ledger_file(),
        "ledger.csv": ledger_csv(ledger.entries).encode(),
        "settings.json": (json.dumps(settings, indent=2, ensure_ascii=False) + "\n").encode(),
        "check_chain.py": resources.files(__package__).joinpath("check_chain.txt").read_bytes(),
    }
    if (run := last_complete_run(store.ledger)) and (report := store.runs / run.run_id / REPORT_FILE).exists():
        notice = notice_of_changes(run, run, read_cases(store.ledger), Wording.of(study))
        files[REPORT_FILE] = ledger.page(report.read_bytes().decode().replace("<main>", f"<main>{notice}", 1)).encode()
    page = render_first_page(
        store, study, ledger, verification=verification, loose_ends=loose_ends, settings=settings, files=list(files)
    )
    files = {"index.html": ledger.page(page).encode(), **files}
    sums = "".join(f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in files.items())
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {**files, "SHA256SUMS": sums.encode()}.items():
            archive.writestr(name, content)
    return packed.getvalue()
