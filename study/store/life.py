"""A study's pauses and its end, as the ledger tells them."""

import datetime as dt
from dataclasses import dataclass, replace

from evalqc.study.store.ledger import Entry, Ledger
from evalqc.study.words import day

PAUSED = "study_paused"
CLOSED_OUT = "study_closed_out"
ARCHIVED = "archive_written"
RESUMED = "study_resumed"


@dataclass(frozen=True)
class Pause:
    """No new data is expected up to and including `until`: from one site, under today's name, or from any."""

    site: str | None
    until: dt.date

    def describe(self) -> str:
        return f"No new data is expected{f' from site {self.site}' if self.site else ''} until {day(self.until)}."


def read_pauses(ledger: Ledger, before: dt.datetime | None = None) -> list[Pause]:
    """Past ones too. A later pause of the same site, or of the whole study, takes the place of an earlier one."""
    pauses: dict[str | None, Pause] = {}
    for entry in ledger.of_kind(PAUSED, "renamed"):
        if entry.kind == "renamed":
            names = entry.data["names"].get("site", {})
            pauses = {(new := names.get(old, old)): replace(pause, site=new) for old, pause in pauses.items()}
        elif before is None or entry.at < before:
            pauses[entry.data["site"]] = Pause(entry.data["site"], dt.date.fromisoformat(entry.data["until"]))
    return list(pauses.values())


def closing_out(ledger: Ledger) -> Entry | None:
    """The entry that ended the study, unless it has been resumed since.

    The archive has to hold that entry, so the entry is written first, and counts once the archive is written too.
    """
    attempt = end = None
    for entry in ledger.of_kind(CLOSED_OUT, ARCHIVED, RESUMED):
        if entry.data.get("awaits_archive"):
            attempt = entry
        else:
            end = {CLOSED_OUT: entry, ARCHIVED: attempt or end, RESUMED: None}[entry.kind]
    return end


def why_it_rests(ledger: Ledger) -> str | None:
    """For a study that has been closed out, and so is not run any more."""
    if (entry := closing_out(ledger)) is None:
        return None
    return f"The study was closed out on {day(entry.at.date())}, so nothing was run. `evalqc resume` takes it up again."
