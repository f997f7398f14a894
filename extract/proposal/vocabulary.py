"""What the name of a column says. A name is one piece of evidence for a role, and its cells are the rest."""

import re
from collections.abc import Mapping

from evalqc.extract.reshaping.shared_ids import AGE_NAME, SEX_NAME

# For each role, patterns for the words of a name, with the points that each is worth.
Names = Mapping[str, float]

RATER: Names = {
    r"audiologist|audiometrist|evaluator|examiner|tester|rater|measurer|assessor|observer|grader|scorer|judge|enumerator"
    r"|interviewer|surveyor|field ?worker|data collector|anthropometrist|sonographer|appraiser|annotator|technician"
    r"|(tested|measured|collected|interviewed|rated|marked|assessed) by|\w\weval(?=id)|investigator|clinician"
    r"|enqu[eê]teur|encuestador|entrevistador|untersucher|pr[uü]e?fer": 4,
}
PERSON: Names = {
    **RATER,
    # These have other meanings too: `doctor` may count visits to one, and `enum` a participant's events.
    r"enum|marker|tech|operator|invest|inv(?=id|nam)|reader|nurse|staff|analyst|coder|reviewer|doctor|physician"
    r"|(radio|patho)logist|surgeon|eid|audio id|\w\weval|obs(r|vr)?|intv?(?= ?id)|responsible": 3.75,
}
LABORATORY: Names = {r"lab(oratory)?|lbnam": 3.5}
TEAM: Names = {r"team|crew": 3}
ACCOUNT: Names = {r"user|submitter|submitted by": 2.5}  # often shared, or the supervisor's
SITE: Names = {r"site|cent(re|er)|clinic|hospital|facility|institution|inst|redcap data access group": 2.5}
AREA: Names = {r"country|state|province|region|county|district|governorate|zone|admin|area|city|school": 2}
DEVICE: Names = {
    r"device|audiometer|equipment|machine|scanner|analy[sz]er|spdev": 4,
    r"instrument|serial": 3,
}
BATCH: Names = {r"batch|plate|assay run|run(?= ?(id|no|number))|\w\wrun(?=id)": 4, r"cluster|psu": 3}
OCCASION: Names = {r"a?visit|round|occasion|wave|session|time ?point|replicate|week|viscode": 4}
PARTICIPANT: Names = {
    r"usubj": 5,
    r"participant|subj(ect)?|pat(ient)?|person|child|respondent|individual|student|pupil|examinee|candidate|worker"
    r"|employee|seqn|(record|study|case|resp|ind)(?= ?(id|no|nr|number|code))": 4,
    r"^(id|pid|ptid|cid|sid|mrn|rid|uid)$": 3.75,
    r"(hh|household)(?= ?(id|code))|^(_?uuid|key|interview key)$": 3.25,
    r"sample|specimen|essay|script|target|part|case": 3,
}
MATERIAL: Names = {r"material|sample|specimen|level|control|lot|matrix|item|task|prompt|criterion|question": 1}
DATE: Names = {
    r"test|exam(ination)?|visit|audiogram|measure(ment|d)?|assessment|interview|survey|collect(ion|ed)|sampl(e|ing)"
    r"|analysis|^\w\wdtc$|^adt$": 4,
    r"^(date|dat|dt|day|datum|fecha|data|today)( time)?$": 3.5,
    r"start(ed)?": 2.25,
    r"end(ed)?": 1,
}
UPLOAD = (
    r"submi\w+|upload\w*|sync\w*|creat\w+|updat\w+|modif\w+|edit\w*|entry|entered|export\w*|import\w*|receiv\w+"
    r"|report\w*|review\w*|timestamp"
)
BIRTH = r"birth|dob|born|birthdate|birthdat|birthday|dateofbirth|brthdtc?"
OTHER_EVENT = r"enrol\w*|consent\w*|random\w*|death|died|discharge\w*|onset|next|due|last|calibrat\w+|expir\w+|hired?"
TRAIT = rf"{AGE_NAME}|{SEX_NAME}|race|ethnicity|self ?(rated|reported)"  # whatever else the name says
GROUP: Names = {r"hearing|treat(ment)?|trt(0?1?[ap])?|arm(cd)?": 1}
ID_ENDING = r"(ids?|no|nr|num|number|code|key|uuid)$"

_GLUED = r"(?:id|no|nr|num|number|code|cd|name?|date|dat|dt|time)?"
_SAYS_NO_MORE = re.compile(
    r"\d+|ids?|no|nr|num|number|code|cd|name|initials|identifier|date|dt|time|group|unique|of|the|s|de|du|del|l"
    r"|please|select|enter|what|is|your"
)
_WITH_OTHER_WORDS = (1, 0.7, 0.4)


def points_for(words: str, *roles: Names) -> float:
    """All the points for `enumerator id`, fewer for `enumerator org`, and few for `why not clinic`."""
    best = 0.0
    for pattern, points in (each for names in roles for each in names.items()):
        if match := re.search(rf"\b(?:{pattern}){_GLUED}\b", words):
            rest = f"{words[: match.start()]} {words[match.end() :]}".split()
            others = sum(not _SAYS_NO_MORE.fullmatch(word) for word in rest)
            best = max(best, points * _WITH_OTHER_WORDS[min(others, len(_WITH_OTHER_WORDS) - 1)])
    return best


def is_plainly(words: str, *roles: Names) -> bool:
    """Whether the name says this, and nothing else."""
    return any(points_for(words, {pattern: 1}) == 1 for names in roles for pattern in names)


def says_nothing(words: str) -> bool:
    return all(map(_SAYS_NO_MORE.fullmatch, words.split()))
