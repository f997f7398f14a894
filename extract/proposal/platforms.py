"""The exports of ODK, KoboToolbox, SurveyCTO and Survey Solutions, and what their own columns mean."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from evalqc.extract.names import some_of
from evalqc.extract.proposal.choices import Choices
from evalqc.extract.proposal.combinations import combined
from evalqc.extract.proposal.profiles import Profile


@dataclass(frozen=True, kw_only=True)
class Platform:
    known_by: set[str]
    group_mark: str | None = None  # parts a group's name from a field's
    record_ids: tuple[str, ...]  # best first: those that an edit leaves alone
    rejected: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # by column
    warnings: Mapping[str, str] = field(default_factory=dict)  # on using a column


_PLATFORMS = (
    Platform(  # KoboToolbox
        known_by={"_uuid", "_submission_time", "_parent_index"},
        group_mark="/",
        record_ids=("meta/rootUuid", "_id", "_uuid"),
        warnings={
            "end": "Are forms edited on the web? An edit moves `end`, and spoils that form's duration. If they are, "
            "give the outcome a `maximum`, or delete it.",
            "_uuid": "Can the export include `_id`? An edit changes `_uuid`, so a corrected form counts as a new one.",
        },
    ),
    Platform(known_by={"KEY", "PARENT_KEY", "SubmissionDate", "meta-instanceID"}, group_mark="-", record_ids=("KEY",)),
    Platform(known_by={"__id", "meta/instanceID"}, group_mark="/", record_ids=("__id",)),  # ODK through OData
    Platform(  # Survey Solutions
        known_by={"interview__key", "interview__id"},
        record_ids=("interview__key", "interview__id"),
        rejected={"interview__status": (65, 125)},  # by the supervisor, and by headquarters
        warnings={
            "responsible": "Is `responsible` always the interviewer? It holds whoever was last responsible for the "
            "interview, who may be a supervisor, or a colleague to whom it was passed."
        },
    ),
)
# What a platform adds that has no role. Who sent a form, when, and its review may have one.
_BOOKKEEPING = re.compile(
    r"_(id|uuid|index|status|notes|tags|version_*|parent_index|parent_table_name|submission__(?!submitted_by|validation)\w+)"
    r"|__version__|(PARENT_)?KEY|SET-OF-.*|(meta[-/])?(instance(ID|Name)|rootUuid|deprecatedID|audit)|isValidated"
    r"|SubmitterID|Attachments(Present|Expected)|Status|Edits|FormVersion|formdef_(version|id)|device_(info|id)|deviceid"
    r"|subscriberid|simid|simserial|(device)?phonenum(ber)?|imei|review_(comments|corrections|quality)|text_audit"
    r"|interview__(key|status)|sssys_irnd|has__errors|entities__errors|questions__comments|rejections__\w+"
    r"|interviewers|n_questions_unanswered|\w*__id",
    re.IGNORECASE,
)
_ROSTER_ID = re.compile(r"(?!interview__|assignment__)\w+__id")


def recognise(header: Collection[str]) -> Platform | None:
    return next((platform for platform in _PLATFORMS if platform.known_by.intersection(header)), None)


def set_aside_bookkeeping(platform: Platform, choices: Choices) -> None:
    for profile in [each for each in choices.free.values() if _BOOKKEEPING.fullmatch(each.name)]:
        choices.leave_out(profile, "added by the survey platform")
    for name, codes in platform.rejected.items():
        if name in choices.all:
            choices.keep_rows(choices.all[name], {"not": list(codes)})
            listed = some_of(list(map(str, codes)))
            choices.ask(f"Should rejected interviews be left out? `where` does so: their `{name}` is one of {listed}.")


def record_id(platform: Platform, choices: Choices) -> Profile | None:
    """What the platform calls each row, with a roster's own numbers."""
    rosters = [each for each in choices.all.values() if _ROSTER_ID.fullmatch(each.name)]
    ids = (
        combined("participant", [choices.all[name], *rosters]) for name in platform.record_ids if name in choices.all
    )
    return next((each for each in ids if each.is_near_unique and each.share_filled == 1), None)


def warn(platform: Platform, choices: Choices) -> None:
    for name, warning in platform.warnings.items():
        if name in choices.all and name not in choices.free and name not in choices.proposal.left_out:
            choices.ask(warning)
