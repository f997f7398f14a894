"""The detect step: judge what fit stored, and bring the cases up to date."""

import dataclasses
from functools import partial

from evalqc.detect.descriptions.tables import describe_dataset
from evalqc.followup.tracking import update_cases
from evalqc.report.verdict import Verdict
from evalqc.report.wording import Wording
from evalqc.study.store.artifacts.statistics import FIT_SCHEMAS
from evalqc.study.store.manifest import Manifest
from evalqc.study.store.run import Run
from evalqc.study.words import capitalised, day, listing
from evalqc.tasks import pipeline
from evalqc.tasks.left_out_columns import with_hints
from evalqc.tasks.log_steps import detect_in_log
from evalqc.tasks.monitoring.losses import check_outcomes
from evalqc.tasks.step import step


@step
def detect(run: Run) -> None:
    fits = {name: run.read(name) for name in FIT_SCHEMAS}
    options = pipeline.options_for(run.study, nightly=True)
    run.write(describe_dataset(pipeline.run_dataset(run), options))
    results = pipeline.judge(pipeline.run_dataset(run), options, fits)
    log = detect_in_log(run)
    run.held.clear()  # no later step needs every row
    tables = results.tables()
    read_whole = partial(pipeline.read_whole_kept, run.study, run.store, run.manifest)
    tables["flags"] = with_hints(tables["flags"], run.study, run.read, read_whole)
    if log:
        tables["flags"] = log.comment_on(tables["flags"])
    run.write(tables)
    tables["control_findings"] = run.read("control_findings")
    manifest = run.manifest
    for name, value in dataclasses.asdict(Verdict.of(tables, nightly=True)).items():
        setattr(manifest, name, value)
    if manifest.looks_back:
        return
    manifest.news = update_cases(run)
    if run.previous:
        manifest.news = [
            *_describe_new_rule(manifest, run.previous),
            *_describe_future_run(run.previous),
            *manifest.news,
        ]
        manifest.news += _describe_movements(manifest, run.previous, Wording.of(run.study))
        check_outcomes(run, run.previous)


def _describe_new_rule(now: Manifest, before: Manifest) -> list[str]:
    if now.rule_version == before.rule_version:
        return []
    return [
        f"This is the first run under version {now.rule_version} of the detection rule; the last used version "
        f"{before.rule_version}. Who is flagged can therefore change although the data has not."
    ]


def _describe_future_run(before: Manifest) -> list[str]:
    if (before.as_of - before.today).days <= 1:  # an earlier release accepted any date
        return []
    return [f"The last run was made as of {day(before.as_of)}, which had not come. Reminders go by real days again."]


def _describe_movements(now: Manifest, before: Manifest, words: Wording) -> list[str]:
    lifted = [subject for subject in before.flagged_subjects if subject not in now.flagged_subjects]
    if now.log and now.log.failure:  # a flag may have gone only because nobody looked
        lifted = []
    known = {*before.watched_subjects, *before.flagged_subjects}
    watched = [subject.evaluator or words.subject(*subject) for subject in now.watched_subjects if subject not in known]
    sentences = [f"{capitalised(words.subject(*subject))} is no longer flagged." for subject in lifted]
    return [*sentences, f"Newly on watch: {listing(watched)}."] if watched else sentences
