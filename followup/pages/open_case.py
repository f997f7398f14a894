"""The form for a fault that staff found themselves."""

from collections import defaultdict
from collections.abc import Mapping

from evalqc.errors import SettingsError
from evalqc.followup.actions import open_case, sites_by_subject
from evalqc.followup.pages.forms import LONGEST, Problem, ReadOnlyError, marking_texts, options_for, read_step
from evalqc.followup.pages.view import View
from evalqc.study.cases.check import CHECK_CHOICES, is_fault
from evalqc.study.cases.steps import StepError
from evalqc.study.privacy.screened_store import ScreenedStore
from evalqc.study.subject import Subject


def open_case_page(view: View, *, error: SettingsError | None = None, form: Mapping[str, str] | None = None) -> str:
    return view.render(
        "open_case.html",
        subjects=options_for(_choices(view), view.wording),
        causes={result: label for result, label in CHECK_CHOICES.items() if is_fault(result)},
        has_dates=view.study.columns.date is not None,
        problem=error and Problem(error),
        typed=defaultdict(str, form or {}),
        longest=LONGEST,
    )


def submit_report(view: View, form: Mapping[str, str]) -> int:
    """Returns the case's number. Raises SettingsError if nothing was recorded."""
    if not (choices := _choices(view)):
        raise ReadOnlyError
    said = read_step(form, choices)
    if (subject := said.pop("subject")) is None:
        raise StepError("Choose whose fault it is.", "subject")
    with marking_texts(said):
        store = ScreenedStore.open_for_writing(view.study)
        return open_case(store, subject, today=view.today, signed_in_as=view.viewer.name, **said).number


def _choices(view: View) -> list[Subject]:
    return [subject for subject, sites in sites_by_subject(view.store).items() if view.viewer.may_record(sites)]
