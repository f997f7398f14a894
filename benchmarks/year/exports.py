"""Hold the retest list and the analysis data against whom each fault really touched."""

from collections.abc import Iterator

from benchmarks.year.clinic import Clinic
from evalqc.followup.exports.affected import Exporter
from evalqc.followup.exports.analysis_data import build_analysis_data
from evalqc.followup.exports.retests import list_retests
from evalqc.study.store.folder import Store

_LEAST_LISTED = 0.99


class Exports:
    """Of the last run, from which the pilot's rows are gone on purpose. Each participant has one visit."""

    def __init__(self, clinic: Clinic, store: Store) -> None:
        exporter = Exporter(store, "latest")
        self.clinic, self.data = clinic, build_analysis_data(exporter)
        retests = list_retests(exporter)
        self.listed = set(retests["participant"])
        self.uncertain = set(retests.loc[retests["window_uncertain"].astype(bool), "participant"])
        self.present = set(self.data["participant"])
        touched = [(fault, clinic.touched_by(fault) & self.present) for fault in clinic.faults]
        self.affected = {name for fault, names in touched if not fault.is_corrected for name in names}
        self.corrected = {name for fault, names in touched if fault.is_corrected for name in names}

    def figures(self) -> dict[str, int]:
        needless = self.listed - self.affected
        return {
            "affected": len(self.affected),
            "of them listed": len(self.affected & self.listed),
            "unaffected, listed as uncertain": len(needless & self.uncertain),
            "unaffected, listed without that mark": len(needless - self.uncertain),
            "corrected": len(self.corrected),
            "of them still listed": len(self.corrected & self.listed),
        }

    def shifts(self) -> dict[str, str]:
        """For each fault, its mean `estimated_shift` beside what was planted."""
        data, shifts = self.data[self.data["in_fault_window"] & self.data["shift_seen"]], {}
        for fault in (fault for fault in self.clinic.faults if not fault.is_corrected):
            is_its_own = data["participant"].isin(self.clinic.touched_by(fault)) & (data["side"] == "left")
            is_its_own &= (data["outcome"] == "1 kHz") == ("L1000" in fault.columns)
            shifts[f"{fault.who}, {fault.start}"] = (
                f"{data['estimated_shift'][is_its_own].mean():.1f} for {fault.shift}"
            )
        return shifts

    def broken(self) -> Iterator[str]:
        if len(self.affected & self.listed) < _LEAST_LISTED * len(self.affected):
            yield f"The retest list lacks {len(self.affected - self.listed)} of {len(self.affected)} affected."
        if wrong := self.listed - self.clinic.could_be_listed():
            yield f"The retest list has {len(wrong)} who were corrected, or outside every recorded window."
        if dropped := (self.clinic.ever_listed & self.present) - self.listed:
            yield f"{len(dropped)} were on an earlier retest list, and are not on the last."
        data = self.data
        if set(data.loc[data["in_fault_window"] & data["shift_seen"], "participant"]) != self.listed:
            yield "The analysis data and the retest list name different participants."
        wrong_values = data[data["participant"].isin(self.affected) & data["value"].notna()]
        if wrong_values["in_fault_window"].mean() < _LEAST_LISTED:
            yield f"The analysis data marks only {wrong_values['in_fault_window'].mean():.1%} of the wrong values."
        put_right = data[data["participant"].isin(self.corrected)]
        if (put_right["in_fault_window"] | put_right["estimated_shift"].notna()).any():
            yield "The analysis data would exclude or adjust corrected values."
