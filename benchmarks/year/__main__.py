"""Live through a simulated year of accidents and kills: `python -m benchmarks.year`. Exits 1 if a promise is broken."""

import argparse
import datetime as dt
import json
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path

from benchmarks.year.accidents import NIGHTS, draw_accidents, night_number
from benchmarks.year.clinic import Clinic
from benchmarks.year.promises import Observed, Promises
from benchmarks.year.runner import Runner
from evalqc.study.store.folder import Store
from tests.support.receivers import Mailbox, Webhook

_KILL_CHANCE = 0.12


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="draws the data, faults, accidents and nights with a kill")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="a new folder in which to leave the study and the mail"
    )
    options = parser.parse_args()
    draws, mailbox = random.Random(options.seed), Mailbox()
    with tempfile.TemporaryDirectory() as scratch, Webhook().running() as monitor:
        (folder := options.keep or Path(scratch) / "study").mkdir(parents=True)
        addresses = {"mail": mailbox.url(), "coordinator_mail": mailbox.url("north@example.org")}
        addresses["heartbeat"] = f"http://{monitor.address}/"
        clinic = Clinic(folder, draw_accidents(draws), options.seed, **addresses)
        nights = list(_live(clinic, mailbox, monitor, draws))
        (folder / "nights.json").write_text(json.dumps([vars(night) for night in nights], default=str, indent=2))
        promises = Promises(clinic, Store(folder / "qc"), nights)
        result = {
            "nights": len(nights),
            "killed": sum(night.exit_code is None for night in nights),
            "runs": Counter(run.status for run in promises.runs),
            "accidents": Counter(accident.name for accident in clinic.accidents),
            "told": Counter(promises.how_told(accident) for accident in clinic.accidents if accident.kind.troubles),
            "cases of each fault": [fault.cases for fault in clinic.faults],
            "other cases": clinic.cases_without_fault,
            "participants": promises.exports.figures(),
            "estimated shifts": promises.exports.shifts(),
            "mails": len(mailbox.messages),
            "heartbeats": len(monitor.requests),
            "broken promises": promises.broken(),
        }
    print(json.dumps(result, indent=2))
    sys.exit(bool(result["broken promises"]))


def _live(clinic: Clinic, mailbox: Mailbox, monitor: Webhook, draws: random.Random) -> Iterator[Observed]:
    seconds = 1.0
    with closing(Runner()) as runner:
        for number in range(NIGHTS):
            day, mails, beats = night_number(number), len(mailbox.messages), len(monitor.requests)
            clinic.prepare_night(day)
            as_of = dt.date(2062, 7, 1) if clinic.lasting("run as of 2062", day) else day
            is_killed, moment = draws.random() < _KILL_CHANCE and 0 < number < NIGHTS - 1, draws.random()
            with (
                nullcontext() if clinic.lasting("mail is down", day) else mailbox.running(),
                _unmounted(clinic.file.with_name("qc"))
                if clinic.lasting("store is not mounted", day)
                else nullcontext(),
            ):
                start = time.monotonic()
                exit_code, error = runner.night(clinic.file, as_of, moment * seconds if is_killed else None)
                seconds = 0.8 * seconds + 0.2 * (time.monotonic() - start) if exit_code == 0 else seconds
            received = zip(mailbox.subjects[mails:], mailbox.bodies[mails:], strict=True)
            yield Observed(day, exit_code, error, ["\n".join(mail) for mail in received], len(monitor.requests) > beats)
            clinic.work(day)
            if sys.stderr.isatty():
                print(day, end="\r", file=sys.stderr)


@contextmanager
def _unmounted(store: Path) -> Iterator[None]:
    """Putting it back fails if a run has begun a new store in its place."""
    away = store.rename(store.with_name("unmounted"))
    yield
    away.rename(store)


if __name__ == "__main__":
    main()
