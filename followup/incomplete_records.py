"""Tell measurements that are at fault from sound ones that are set aside for what was recorded with them."""

from evalqc.expectations.screening import AFTER_AS_OF, USABLE, WITHOUT_VALUE
from evalqc.study.run import Run
from evalqc.study.subject import Subject

_ABOUT_VALUES = {*WITHOUT_VALUE, "value_readable", "value_in_range"}


def has_incomplete_records(run: Run, subject: Subject) -> bool:
    """Whether nothing of the subject's latest day can be used, and not for its values: for a blank covariate, say.

    An occasional blank does not hold a case back for long, since the next day's measurements end this.
    """
    if run.read("quarantine", ["reason"]).empty:
        return False
    rows = run.read("measurements", [subject.kind, "date", "source_row"]).join(run.read("dispositions"))
    rows = rows[(rows[subject.kind] == subject.name) & ~rows["disposition"].isin([AFTER_AS_OF, "date_possible"])]
    when = rows["date" if rows["date"].notna().any() else "source_row"]
    fates = set(rows["disposition"][when == when.max()])
    return fates.isdisjoint(USABLE) and bool(fates - _ABOUT_VALUES)
