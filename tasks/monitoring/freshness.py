"""Hold tonight's extract against the last complete run's: what has changed, and whether anything usable is new."""

import datetime as dt
import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.errors import InputError
from evalqc.expectations.demands import is_among
from evalqc.expectations.screening import USABLE
from evalqc.extract.changes import Difference, SourceRows, compare_extracts
from evalqc.extract.device_log import LOG_ROLE
from evalqc.study.parts import in_parallel, parts_of
from evalqc.study.privacy.redaction import settings_changes
from evalqc.study.store.artifacts import Tables, read_table
from evalqc.study.store.life import Pause, read_pauses
from evalqc.study.store.manifest import Changes, Manifest, SitePace, Trouble, UsableData
from evalqc.study.store.names import renames_since
from evalqc.study.store.run import Run
from evalqc.study.words import day, quote_argument
from evalqc.tasks import pipeline
from evalqc.tasks.monitoring.losses import check_gaps, check_rows

_READING_SECTIONS = ("extract", "columns", "outcomes", "values")

# A site's usual wait is one that nine in ten of its waits do not exceed. Where visits come at random, one wait in
# 10,000 is four times as long.
_USUAL_SHARE = 0.9
_TIMES_USUAL = 4
_FEWEST_WAITS = 3
_WAITS_KEPT = 20


def compare_with_last_run(run: Run) -> Difference | None:
    """Returns how the measurements differ from those that the last run stored, if they were compared with those."""
    manifest, previous = run.manifest, run.previous
    measurements, difference = run.read("measurements"), None
    manifest.measurements_due = int((~(measurements["date"] > pd.Timestamp(manifest.as_of))).sum())
    rows = SourceRows(measurements, has_participants=run.study.columns.participant is not None)
    manifest.measurements_digest = rows.digest()
    if previous:
        same_extract = _hashes(manifest) == _hashes(previous)
        difference = None if same_extract else _compare_with(run, previous, rows)
        manifest.changes = Changes() if same_extract else difference.changes if difference else None
        terms = ("measurements_due", "settings", "fixes", "rule_version")
        manifest.unchanged = same_extract and all(getattr(manifest, name) == getattr(previous, name) for name in terms)
    check_rows(run)
    return difference if previous and _reads_alike(manifest, previous) else None


def check_usable_data(run: Run, measurements: pd.DataFrame, tables: Tables) -> None:
    """Warn if nothing usable is arriving, from anyone or from someone. `tables` are those of the screening."""
    manifest, previous = run.manifest, run.previous
    manifest.usable, manifest.last_news_on = _usable_in(measurements, tables["dispositions"]), manifest.as_of
    if previous and not _has_news(manifest.usable, previous.usable or _usable_of(run, previous)):
        manifest.last_news_on = min(_days_of_news(manifest, previous))
    _update_site_paces(run, measurements, tables["dispositions"])
    manifest.warnings += _check_staleness(run)
    check_gaps(run, measurements, tables)


def _hashes(manifest: Manifest) -> list[tuple[str, str]]:
    return [(source.role, source.sha256) for source in manifest.sources]


def _reads_alike(manifest: Manifest, previous: Manifest) -> bool:
    """A setting that a later release has added, and that is not set, changes nothing."""
    return not any(
        settings_changes(previous.settings.get(name, {}), manifest.settings[name]) for name in _READING_SECTIONS
    )


def _compare_with(run: Run, previous: Manifest, rows: SourceRows) -> Difference | None:
    if _reads_alike(run.manifest, previous):
        if appended := rows.added_since(previous.measurements_digest):
            return appended
        earlier = read_table(run.store.runs / previous.run_id, "measurements")
    else:
        try:
            earlier = pipeline.read_kept(run.study, run.store, previous).measurements
        except InputError:
            run.manifest.notes.append(
                "The last run's extract does not fit the new settings, so rows were not compared."
            )
            return None
    return compare_extracts(earlier, rows)


def _usable_in(measurements: pd.DataFrame, dispositions: pd.DataFrame) -> UsableData:
    usable = is_among(dispositions["disposition"], USABLE)
    dates, values = measurements["date"].to_numpy(), measurements["value"].to_numpy(np.float64)

    def hash_usable(at: slice) -> np.uint64:
        seconds = dates[at].astype("datetime64[s]").view(np.uint64)
        return pd.util.hash_array(values[at].view(np.uint64) ^ seconds).sum(where=usable[at])

    in_any_order = np.sum(in_parallel(hash_usable, parts_of(len(values))))
    latest = pd.Timestamp(dates.view(np.int64).max(where=usable, initial=pd.NaT.value).view(dates.dtype))
    return UsableData(
        measurements=int(np.count_nonzero(usable)),
        latest=None if pd.isna(latest) else latest.date(),
        digest=hashlib.sha256(str(in_any_order).encode()).hexdigest(),
    )


def _usable_of(run: Run, earlier: Manifest) -> UsableData:
    """For a run from before manifests held this."""
    folder = run.store.runs / earlier.run_id
    return _usable_in(read_table(folder, "measurements", ["date", "value"]), read_table(folder, "dispositions"))


def _has_news(now: UsableData, before: UsableData) -> bool:
    """Measurements that only went away are no news; an export of the latest weeks can have fewer, and yet new ones."""
    is_later = now.latest is not None and before.latest is not None and now.latest > before.latest
    return is_later or (now.digest != before.digest and now.measurements >= before.measurements)


def _days_of_news(manifest: Manifest, previous: Manifest) -> list[dt.date]:
    """Nothing is new since the last run that saw a change, nor since the files were last written."""
    days = [manifest.as_of, previous.last_news_on or previous.as_of]
    written = [source.modified_at for source in manifest.sources if not source.role.startswith(LOG_ROLE)]
    if all(written):
        days.append(max(filter(None, written)).date())
    return days


def _update_site_paces(run: Run, measurements: pd.DataFrame, dispositions: pd.DataFrame) -> None:
    previous, last_run = run.previous, None
    if run.study.columns.site is None:
        return
    if previous:
        names = renames_since(run.store.ledger, previous.run_id).get("site", {})
        paces = {names.get(site, site): pace for site, pace in previous.site_paces.items()}
        last_run = LastRun(previous.as_of, previous.last_news_on or previous.as_of, paces)
    usable = measurements.loc[is_among(dispositions["disposition"], USABLE), ["site", "date"]]
    run.manifest.site_paces = update_paces(usable, run.manifest.as_of, last_run)


def _check_staleness(run: Run) -> list[Trouble]:
    """Days in a pause do not count. Nor, against one site, do the latest days if no site has had news in them."""
    manifest, limit, pauses = run.manifest, run.study.extract.stale_after_days, read_pauses(run.store.ledger)
    if (last_news_on := manifest.last_news_on) is None or not limit:
        return []

    def silent_days(since: dt.date, until: dt.date, sites: list[str]) -> int:
        return (until - max(since, _paused_until(pauses, sites))).days

    pause = f"`evalqc pause {quote_argument(run.study.file.name)} --until DATE --why REASON"
    if silent_days(last_news_on, manifest.as_of, list(manifest.site_paces)) >= limit:
        message = (
            f"The extract has had no new or changed usable measurement since {day(last_news_on)}. Check that "
            f"the export still runs, and that its new rows hold values. If testing has paused, say so with {pause}`."
        )
        return [Trouble(kind="extract_stale", message=message)]
    silent = {
        site: pace.last_news_on
        for site, pace in sorted(manifest.site_paces.items())
        if is_silent(pace, silent_days(pace.last_news_on, last_news_on, [site]), limit)
    }
    sentences = [f"Site {site} has sent no new usable measurement since {day(last)}." for site, last in silent.items()]
    remedy = (
        "That is far longer than is usual there, and a fault would not be seen. Check that its rows still reach the "
        f"export. If it has closed or paused, say so with {pause} --site NAME`."
    )
    return [Trouble(kind="site_stale", message="\n".join([*sentences, remedy]), sites=list(silent))] if silent else []


def _paused_until(pauses: list[Pause], sites: list[str]) -> dt.date:
    """The last day on which nothing was expected from any of these sites."""
    ends = {pause.site: pause.until for pause in pauses}
    every_site = min((ends.get(site, dt.date.min) for site in sites), default=dt.date.min)
    return max(ends.get(None, dt.date.min), every_site)


class LastRun(NamedTuple):
    as_of: dt.date
    last_news_on: dt.date  # from any site
    paces: Mapping[str, SitePace]  # under today's names


def update_paces(usable: pd.DataFrame, as_of: dt.date, last_run: LastRun | None) -> dict[str, SitePace]:
    """`usable` has the site and date of each usable measurement. A site that has left the extract stays as it was.

    Both a site's testing days and its deliveries count: one may test daily, and send its rows once a month.
    """
    paces, study_latest = dict(last_run.paces if last_run else {}), usable["date"].max()
    for name, dates in usable.groupby("site", observed=True)["date"]:
        days, known = np.sort(dates.dropna().unique()), paces.get(str(name))
        latest = pd.Timestamp(days[-1]).date() if len(days) else None
        # Between two runs, or before the first, only the dates can tell when its last rows came.
        arrived = as_of - (study_latest.date() - latest) if latest else as_of
        waits = []
        if known and last_run:
            waits = known.waits
            if len(dates) > known.measurements or (latest and known.latest and latest > known.latest):
                # Days on which the whole export stood still say nothing of this site.
                waits = [*waits, max((last_run.last_news_on - known.last_news_on).days, 0) + 1][-_WAITS_KEPT:]
                arrived = min(max(arrived, last_run.as_of), as_of)
            else:
                arrived = min(known.last_news_on, as_of)
        between_days = (np.diff(days) // np.timedelta64(1, "D")).tolist()
        is_known = max(len(between_days), len(waits)) >= _FEWEST_WAITS
        paces[str(name)] = SitePace(
            measurements=len(dates),
            latest=latest,
            last_news_on=arrived,
            waits=waits,
            usual_wait=max(_usual(between_days), _usual(waits)) if is_known else None,
        )
    return paces


def is_silent(pace: SitePace, silent_days: int, least_days: int) -> bool:
    return pace.usual_wait is not None and silent_days >= max(least_days, _TIMES_USUAL * pace.usual_wait)


def _usual(waits: Sequence[int]) -> int:
    return int(np.quantile(waits, _USUAL_SHARE, method="higher")) if waits else 0
