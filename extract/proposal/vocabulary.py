"""What the name of a column says. Each pattern is matched against the name's words, in lower case."""

import re
from functools import lru_cache

from evalqc.extract.reshaping.shared_ids import AGE_NAME, SEX_NAME

# The two letters that begin a variable of CDISC's SDTM, as in VSTESTCD.
DOMAIN = r"(?!body|lady|latest|retest)[a-z]{2}"

# These have other meanings too: `doctor` may count visits to one, and `marker` be a protein.
STAFF = (
    r"enum|marker|tech|operator|invest|reader|nurse|staff|analyst|coder|reviewer|doctor|physician|surgeon|eid|audio id"
    r"|(radio|patho)logist|obs(r|vr)?|responsible|initials|inspector|referee|therapist|ringer|bander|recorder"
)
RATER = (
    r"audiologist|audiometrist|evaluator|examiner|tester|rater|measurer|assessor|observer|grader|scorer|judge"
    r"|enumerator|interviewer|surveyor|field ?worker|data collector|anthropometrist|sonographer|appraiser|annotator"
    r"|technician|(tested|measured|collected|interviewed|rated|marked|assessed) by|investigator|clinician|taster"
    r"|panell?ist|enqu[eê]teur|encuestador|entrevistador|untersucher|pr[uü]e?fer"
    rf"|({STAFF}|inv|intv?|{DOMAIN}eval)(?= ?(id|nam))"
)
PERSON = rf"{RATER}|{STAFF}|{DOMAIN}eval"
LABORATORY = r"laboratory|lab(?= ?(id|code|no))|lbnam"
ANY_LAB = rf"{LABORATORY}|lab"  # by itself it may hold the names of tests
TEAM = r"team|crew|user|submitter|submitted by"  # an account is often shared, or the supervisor's
SITE = r"site|cent(re|er)|clinic|hosp(ital)?|facility|institution|inst|redcap data access group"
AREA = r"country|state|province|region|county|district|governorate|zone|admin|area|city|school"
DEVICE = r"device|audiometer|equipment|machine|scanner|analy[sz]er|probe|instrument|serial|spdev"
BATCH = rf"batch|plate|assay run|run(?= ?(id|no|number))|{DOMAIN}run(?=id)|cluster|psu"
LOT = r"((reagent|calibrator|kit) )?lot|transducer|(ear|head)phones?"
OCCASION = r"a?visit|round|occasion|wave|session|time ?point|replicate|week|viscode"
SIDE = rf"ear|side|eye|laterality|^{DOMAIN}lat$"
PARTICIPANT = (
    r"u?subj(ect)?|participant|pat(ient)?|person|child|respondent|individual|student|pupil|examinee|candidate|worker"
    r"|employee|seqn|(record|study|case|resp|ind)(?= ?(id|no|nr|number|code))|^(id|pid|ptid|cid|sid|mrn|rid|uid)$"
)
HOUSEHOLD = r"(hh|household)(?= ?(id|code))"
SPECIMEN = r"sample|specimen|material|item|product|essay|script|target|part|case"
TASK = r"level|control|matrix|task|prompt|criterion|question"
TEST = (
    rf"^{DOMAIN}testcd$|^paramcd$",
    rf"^(test|analyte|parameter|param|measure|measurement|variable|assay|item|{DOMAIN}test)"
    r"( ?(code|cd|name|type|id))?$",
    r"^(determinand|characteristic|component|compound|element|measurand|criterion|trait)( ?(code|name))?$",
)
WITHIN_VISIT = (
    rf"^{DOMAIN}(tpt|repnum)$|^atpt$"
    r"|^(rep|repl|repeat|replicate|trial|attempt|reading|time ?point)( ?(no|nr|num|number))?$",
    rf"^{DOMAIN}(tptnum|pos|loc|spec)$|^(position|location|specimen)$",
)

DATE = (
    r"test|exam(ination)?|visit|audiogram|measure(ment|d)?|assessment|interview|survey|collect(ion|ed)|sampl(e|ing)"
    rf"|analysis|^{DOMAIN}dtc$|^adt$|date|dat|dt|day|datum|fecha|data|today"
)
START = r"start(ed)?"
YEAR, MONTH, DAY = r"year|yr|yyyy|yy|jahr|ann[eé]e|a[nñ]o", r"month|mon?|mm|monat|mois|mes", r"day|dd|tag|jour|d[ií]a"
CALENDAR = (
    rf"^(years?|yr|months?|day|week|time|hour|{DOMAIN}dy|ady|visitdy|\w?date)$"
    r"|(study|visit|survey|birth) (year|month|day)"
)
BIRTH = r"birth|dob|born|birthdate|birthdat|birthday|dateofbirth|brthdtc?"
OTHER_EVENT = (
    r"submi\w+|upload\w*|sync\w*|creat\w+|updat\w+|modif\w+|edit\w*|entry|entered|export\w*|import\w*|receiv\w+"
    r"|report\w*|review\w*|timestamp|enrol\w*|consent\w*|random\w*|death|died|discharge\w*|onset|next|due|last"
    r"|calibrat\w+|expir\w+|withdr\w+|hired?"
)

TRAIT = rf"{AGE_NAME}|{SEX_NAME}|race|ethnicity|self ?(rated|reported)"  # whatever else the name says
GROUP = r"hearing|treat(ment)?|trt(0?1?[ap])?|arm(cd)?"
ROW_NUMBER = r"^(row|line|index|unnamed|rownames?|x|obs|seq|n)( ?(no|nr|num|number|\d+))?$"
REMARK = r"comments?|notes?|remarks?"
ID_ENDING = r"(ids?|no|nr|num|number|code|key|uuid)$"

_GLUED = r"(?:id|no|nr|num|number|code|cd|name?|date|dat|dt|time)?"
_SAYS_NO_MORE = re.compile(
    r"[a-z]?\d+|ids?|no|nr|num|number|code|cd|name|initials|identifier|date|dt|time|group|unique|of|the|s|de|du|del|l"
    r"|please|select|enter|what|is|your|study"
)


@lru_cache(maxsize=100_000)
def other_words(words: str, pattern: str) -> list[str] | None:
    """What a name says besides the pattern: nothing in `enumerator id`, `org` in `enumerator org`.

    None if it does not say that at all.
    """
    if not (match := re.search(rf"\b(?:{pattern}){_GLUED}\b", words)):
        return None
    rest = f"{words[: match.start()]} {words[match.end() :]}".split()
    return [word for word in rest if not _SAYS_NO_MORE.fullmatch(word)]


def says_nothing(words: str) -> bool:
    return all(map(_SAYS_NO_MORE.fullmatch, words.split()))
