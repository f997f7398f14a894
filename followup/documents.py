"""A case as plain values, for `--json`."""

from typing import Any

from evalqc.followup.latest import current_findings
from evalqc.report.privacy import withhold_size
from evalqc.study.cases.case import Case
from evalqc.study.store.folder import Store


def case_document(store: Store, case: Case) -> dict[str, Any]:
    findings = [
        withhold_size(finding).as_json() | {"source": finding.kind.source} for finding in current_findings(store, case)
    ]
    return {
        "id": case.number,
        **case.subject._asdict(),
        "sites": case.sites,
        "state": case.state,
        "status": case.status.name,
        "owner": case.owner,
        "earlier_case": case.earlier,
        "merged_into": case.merged_into,
        "opened_on": case.opened_on,
        "last_alert_on": case.last_alert_on,
        "finding": case.check_result,
        "fixed_on": case.repaired_on,
        "began": case.began,
        "ended": case.check and case.check.ended,
        "corrected_on": case.corrected_on,
        "closed_on": case.closed_on,
        "cleared_on": case.cleared_on,
        "followed_by": case.followed_by,
        "window": vars(case.window),
        "evidence": findings[0],
        "findings": findings,
    }
