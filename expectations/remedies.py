"""What to do about each rule that measurements fail. These sentences reach logs and alerts, so they quote no cell."""

from collections.abc import Iterator

import pandas as pd

from evalqc.study.settings import Study
from evalqc.study.settings.extract import id_columns
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX

_REPEATS = (
    "Name what tells repeated rows apart in columns.side, columns.occasion or columns.measurement_covariates, keep one "
    "kind of row with extract.where, or take them as replicates with validation.allow_repeats = true."
)
_YES_NO = "Give a yes-no outcome its codes, such as yes = 1, no = 2 and missing = 9."
_OF_RULES = {
    "ids_in_place": "Correct the rows whose cells are in the wrong columns.",
    "participant_present": "Fill in the participant, or leave those rows out with extract.where.",
    "evaluator_present": "Fill in the evaluator, name a column that has one, or leave the rows out with extract.where.",
    "side_readable": "Say what each side's code means in columns.side_aliases.",
    "date_possible": "Correct the dates, or list a code for an unknown date under values.missing.",
    "value_in_range": "List a code under values.missing, or widen `minimum` or `maximum` if the values are real.",
    "value_yes_or_no": _YES_NO,
    "value_a_count": "List a code under the count's `missing`.",
    "exposure_present": "Fill in the exposure, or list its codes under values.covariate_missing.",
    "covariate_agrees": _REPEATS,
    "no_conflicts": _REPEATS,
    "no_duplicates": _REPEATS,
}


def remedies_for(accounting: pd.DataFrame, set_aside: pd.DataFrame, study: Study) -> list[str]:
    """For the commonest failure first."""
    failed = accounting[accounting["quarantined"]].sort_values("measurements", ascending=False, kind="stable")
    return list(dict.fromkeys(each for rule in failed["disposition"] for each in _remedies(rule, set_aside, study)))


def _remedies(disposition: str, set_aside: pd.DataFrame, study: Study) -> Iterator[str]:
    rule, _, covariate = disposition.partition(":")
    if rule == "value_readable":
        kinds = {study.settings_of(name).kind for name in set_aside["outcome"][set_aside["value"].isna()].unique()}
        if "yes-no" in kinds:
            yield _YES_NO
        if kinds != {"yes-no"}:
            yield (
                "List a word that means no result under values.missing. List one for a result beyond the method's "
                "limit under the outcome's `no_response`, and say what it counts as with `no_response_value`."
            )
    elif rule == "date_readable":
        is_unreadable = set_aside["unreadable"][set_aside["date"].isna() & set_aside["partial_date"].isna()] == "date"
        if is_unreadable.any():
            yield "List a word that means no date under values.missing, or give the dates' form in extract.date_format."
        if not is_unreadable.all():
            setting = f'values.covariate_missing = {{ "{id_columns(study.columns.date)[0]}" = [""] }}'
            yield f"Fill in the blank dates, or have those rows used without one by {setting}."
    elif rule == "covariate_present":
        if (set_aside["unreadable"] == COVARIATE_PREFIX + covariate).any():
            yield f"List a word that means no {covariate} under values.covariate_missing."
        if study.validation.keep_blank_covariates:
            yield f"Fill in {covariate}, or take it out of the covariates."
        else:
            yield "Keep rows with a blank covariate with validation.keep_blank_covariates = true."
    else:
        yield _OF_RULES.get(rule, "Correct the extract.")
