"""The tables with an entry for every outcome or evaluator, flagged or not."""

from collections.abc import Iterator, Sequence

import numpy as np

from evalqc.detect.calibrated.days import Homes
from evalqc.detect.calibrated.scores.baselines import PEERS, RETURN
from evalqc.detect.calibrated.scores.bounds import ORDINARY
from evalqc.detect.calibrated.scores.shapes import Shape
from evalqc.detect.calibrated.search import track_of
from evalqc.detect.calibrated.spread import estimate_spread
from evalqc.detect.calibrated.steps import compared_on, selected
from evalqc.detect.calibrated.visits import THE_STUDY
from evalqc.detect.results.evidence import Evidence
from evalqc.detect.results.findings import ShiftFinding
from evalqc.detect.results.frames import Record, shift_fields
from evalqc.detect.results.measures import POWER_DEVIATE, shifts_of_everyone, spread_in_units
from evalqc.detect.sidak import sidak
from evalqc.study.words import listing

ALPHAS = (0.01, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3)

_SPREAD_QUANTILES = {"spread": 0.5, "spread_lower": 0.025, "spread_upper": 0.975}
_NOTABLE_CORRELATION = 0.1
_BASELINE_NOTES = {
    RETURN: "A participant's earlier visits are the baseline of their later ones.",
    PEERS: "A participant measured by several evaluators on one day is judged against those evaluators.",
}


def outcome_records(evidence: Evidence) -> Iterator[Record]:
    for outcome, name in enumerate(evidence.outcomes):
        reason, paper = evidence.untestable.get(name), evidence.paper.get(outcome)
        record: Record = {"outcome": name, "testable": reason is None, "reason": reason, "max_outliers": 0, "notes": []}
        if reason is None:
            steps = evidence.count_steps(outcome)
            record |= {
                "centre": paper.contrasts.centre if paper else None,
                **{name: _spread_of(evidence, outcome, share) for name, share in _SPREAD_QUANTILES.items()},
                "max_outliers": steps,
                "notes": list(_notes(evidence, outcome, steps)),
            }
        yield record


def _spread_of(evidence: Evidence, outcome: int, quantile: float) -> float:
    """Of the posterior of the standard deviation between evaluators, in the outcome's units.

    A fault is no ordinary difference, so the visits of whoever is flagged are left out. Under `spread = "none"` a flag
    only says that someone differs, and they stay.
    """
    if track := evidence.level(outcome):
        flagged = {*evidence.flagged_subjects, *(flag.subject for flag in evidence.pattern_flags)} - {THE_STUDY}
        if flagged and evidence.options.spread_in_force != "none":
            track = track_of(evidence.ruling.measuring("evaluator", frozenset(flagged)), track.channels[0])
        return spread_in_units(track, evidence.night, quantile)
    test, scatter = evidence.paper[outcome], evidence.fit_tables["fits"]["residual_sd"].iloc[outcome]
    contrasts, on_link = test.contrasts, scatter / test.slope
    means, variances = contrasts.shifts[None] / on_link, (contrasts.standard_errors[None] / on_link) ** 2
    found = estimate_spread(
        means,
        variances,
        variances > 0,
        np.array([[ORDINARY]]),
        Homes.of_none(means.size),
        quantile=quantile,
        less_extreme=False,
    )
    return float(found.item() * scatter)


def step_records(evidence: Evidence, *, with_second_opinion: bool = True) -> Iterator[Record]:
    for method in evidence.opinions if with_second_opinion else [evidence.method]:
        for outcome, name in enumerate(evidence.outcomes):
            yield from ({"outcome": name, **record} for record in _STEPS[method](evidence, outcome))


def steps_by_the_paper(evidence: Evidence, outcome: int) -> Iterator[Record]:
    if paper := evidence.paper.get(outcome):
        columns = paper.step_columns()
        for values in zip(*columns.values(), strict=True):
            yield {"method": "paper", **dict(zip(columns, values, strict=True))}


def steps_by_the_rule(evidence: Evidence, outcome: int) -> Iterator[Record]:
    if evidence.outcomes[outcome] in evidence.untestable:
        return
    steps = evidence.ruling.steps(outcome)
    flagged = len(selected(steps))
    for number, step in enumerate(steps, start=1):
        yield {
            "method": "calibrated",
            "step": number,
            "evaluator": evidence.visits.evaluators[step.subject],
            "statistic": step.statistic,
            "critical_value": step.threshold,
            "flagged": bool(number <= flagged),
        }


def alpha_records(evidence: Evidence) -> Iterator[Record]:
    alphas = sorted({*ALPHAS, evidence.options.alpha})
    for outcome, name in enumerate(evidence.outcomes):
        for method in evidence.opinions:
            yield from ({"outcome": name, **record} for record in _ALPHAS[method](evidence, outcome, alphas))


def alphas_by_the_paper(evidence: Evidence, outcome: int, alphas: Sequence[float]) -> Iterator[Record]:
    if paper := evidence.paper.get(outcome):
        for alpha in alphas:
            yield {"method": "paper", "alpha": alpha, "flagged": paper.flagged_at(alpha)}


def alphas_by_the_rule(evidence: Evidence, outcome: int, alphas: Sequence[float]) -> Iterator[Record]:
    if evidence.outcomes[outcome] in evidence.untestable:
        return
    steps = evidence.ruling.steps(outcome, one_look=True)
    for alpha in alphas:
        judged = [step._replace(threshold=float(sidak(step.remaining, alpha))) for step in steps]
        flagged = [evidence.visits.evaluators[step.subject] for step in selected(judged)]
        yield {"method": "calibrated", "alpha": alpha, "flagged": flagged}


def standing_records(evidence: Evidence, findings: list[ShiftFinding], everyone: Sequence[str]) -> Iterator[Record]:
    visits, repaired = evidence.visits, evidence.repaired_evaluators
    statuses = {
        (visits.name(finding.subject), outcome): finding.status
        for finding in findings
        if finding.subject.kind == "evaluator"
        for outcome in finding.fault.sizes
    }
    measures = _MEASURES[evidence.method](evidence)
    for outcome, outcome_name in enumerate(evidence.outcomes):
        counts = visits.caseloads(visits.present[visits.slot_outcome == outcome].any(axis=0))
        caseloads, tested = dict(zip(visits.evaluators, counts.tolist(), strict=True)), measures.get(outcome, {})
        for name in everyone:
            by_paper, status = outcome in evidence.paper_flags.get(name, ()), statuses.get((name, outcome))
            record = {"outcome": outcome_name, "evaluator": name, "paper_flag": by_paper}
            if name in tested:
                found = {"status": status or "clear"} | ({"detectable_shift": None} if status == "flag" else {})
                yield record | tested[name] | found
                continue
            count = caseloads.get(name, 0)
            reason = evidence.untestable.get(outcome_name) or _why_untestable(
                evidence, outcome, name, count, name in repaired
            )
            found = {"status": status} if status == "flag" else {"status": "untestable", "reason": reason}
            yield record | found | {"participants": count}


def measures_by_the_rule(evidence: Evidence) -> dict[int, dict[str, Record]]:
    measures, ruling = {}, evidence.ruling
    for outcome, name in enumerate(evidence.outcomes):
        if name not in evidence.untestable:
            shifts = shifts_of_everyone(
                track_of(evidence.measuring("evaluator"), Shape((outcome,), is_plain=True)), evidence.night
            )
            least, detectable = evidence.options.scale_of(name).min_shift, ruling.detectable_shifts(outcome)
            measures[outcome] = {
                evidence.visits.evaluators[code]: shift_fields(shifts[code][0])
                | {"detectable_shift": max(detectable[code], least + POWER_DEVIATE * shifts[code][0].error)}
                for code in np.flatnonzero(ruling.is_compared_since_start(outcome))
            }
    return measures


def measures_by_the_paper(evidence: Evidence) -> dict[int, dict[str, Record]]:
    measures = {}
    for outcome, test in evidence.paper.items():
        errors_away = test.critical_values[0] ** 0.5 + POWER_DEVIATE
        measures[outcome] = {
            name: {**shift_fields(shift), "detectable_shift": errors_away * shift.error}
            for name, shift in zip(test.fit.evaluators, test.shifts, strict=True)
        }
    return measures


_STEPS = {"calibrated": steps_by_the_rule, "paper": steps_by_the_paper}
_ALPHAS = {"calibrated": alphas_by_the_rule, "paper": alphas_by_the_paper}
_MEASURES = {"calibrated": measures_by_the_rule, "paper": measures_by_the_paper}


def _why_untestable(evidence: Evidence, outcome: int, name: str, count: int, repaired: bool) -> str:
    since, needed = " since the repair" if repaired else "", evidence.options.min_participants
    if not count:
        return f"No usable measurement{since}."
    if count < needed:
        return f"Too few participants{since}: {count}, where {needed} are needed."
    track, code = evidence.level(outcome), evidence.subject(name).code
    if track and compared_on(track, evidence.night)[code, 0]:
        changes = " A change against their own past is still looked for." if evidence.night else ""
        return f"They have no colleague at their site, so a constant shift cannot be told from the site.{changes}"
    if track and track.days.is_separable[track.days.opening[code + 1] - 1]:
        return (
            "Their site, or a level of a covariate, is too new for the model. It will be tested after the next refit."
        )
    return "Their participants differ too much from everyone else's in the covariates for a fair comparison."


def _notes(evidence: Evidence, outcome: int, steps: int) -> Iterator[str]:
    options, track = evidence.options, evidence.level(outcome)
    if not track:
        yield from evidence.paper[outcome].steps.notes
        if options.spread not in (None, "none", "auto") or options.min_shift:
            yield "The paper's method uses neither spread nor min_shift."
        if caution := evidence.paper_caution(outcome):
            yield caution
        return
    if steps < options.max_outliers:
        yield f"max_outliers was lowered from {options.max_outliers} to {steps}: outliers have to be a minority."
    if reason := evidence.paper_reason(outcome):
        yield f"The paper's method could not test this outcome. {reason}"
    model, visits, slots = track.model, evidence.visits, evidence.visits.slot_outcome == outcome
    if track.family.counts_events:
        yield f"It is judged as a {track.family.name} outcome, by the {track.family.ratio} of its events."
    else:
        yield from (note for against, note in _BASELINE_NOTES.items() if (model.against == against).any())
    site = visits.codes["site"]
    if waiting := sorted(
        {*np.unique(site[site >= 0]).tolist()} - {*np.unique(site[visits.present[slots].any(axis=0)]).tolist()}
    ):
        names = listing([visits.names["site"][code] for code in waiting])
        yield f"It has not been measured yet at site {names}, so it does not count as missing there."
    if not track.family.counts_events and model.residuals.coarse[slots].any():
        yield "One value makes up half of the measurements or more, so none was clipped."
    if track.series.correlation.item() > _NOTABLE_CORRELATION:
        yield "Participants who were measured in one batch are alike, so each counts for less."
    if len(evidence.flagged()) >= steps > 2 and options.spread_in_force == "none":
        yield 'Every step flagged someone. If all evaluators differ a little, spread = "auto" finds the unusual ones.'
