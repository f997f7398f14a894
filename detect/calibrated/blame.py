"""Who answers for a signal: the evaluator, their device or their site; or nobody, if it is a colleague's echo."""

from typing import Literal, NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, ratio, sums
from evalqc.detect.calibrated.comparisons import MAIN_SHARE, Comparisons
from evalqc.detect.calibrated.detectors import Signal
from evalqc.detect.calibrated.scan import Family, Scan
from evalqc.detect.calibrated.statistics import stand
from evalqc.detect.calibrated.visits import SubjectCode
from evalqc.study.subject import Kind

Follows = Literal["person", "device", "inseparable"]

_DECISIVE = 4.0  # twice the log likelihood ratio: one explanation is then over seven times as likely as the other
_INFLUENTIAL = 0.15  # a colleague with this share of a subject's reference or baselines could be the cause
_SURVIVES = 0.45  # share of its threshold that a signal has to keep without that colleague


class Blame(NamedTuple):
    subject: SubjectCode | None  # None while the data cannot yet say
    follows: Follows | None = None


def blame(scan: Scan, suspect: SubjectCode, channel: int, start: int, night: int) -> Blame:
    window = _Window(scan, channel, start, night)
    if suspect.kind == "site":
        return Blame(suspect if window.is_the_whole_site(suspect) else None)
    verdict = window.person_or_device(suspect)
    if start and "site" in scan.kinds and (site := window.best("site", suspect)) and window.can_answer(site):
        lead = window.lead(suspect, site)
        if lead < _DECISIVE:
            return Blame(site if lead < 0 or suspect.kind == "device" else None)
    return verdict


def survives_colleagues(family: Family, scan: Scan, signal: Signal, night: int) -> bool:
    """Whether the signal is still there with any one influential colleague left out."""
    kind, code = signal.subject
    if kind != "evaluator":
        return True
    channels, row = np.array([signal.channel]), np.zeros(1, dtype=np.intp)
    data = scan.detectors(kind).comparer.compare(night, signal.start, channels)
    trials = [(data, _most_opposed(data, code, signal.contrast))]
    if (colleague := _main_baseline(scan, signal, night)) is not None:
        other = family.without(scan.explained | {SubjectCode(kind, colleague)})
        trials.append((other.detectors(kind).comparer.compare(night, signal.start, channels), colleague))
    for data, colleague in trials:
        if colleague is not None:
            members = data.members & ~np.isin(np.arange(data.members.shape[1]), [colleague, code])
            standing = stand(data, row, members, scan.options)
            if (
                standing.statistics[0, code] < _SURVIVES * signal.threshold
                or standing.contrasts[0, code] * signal.contrast < 0
            ):
                return False
    return True


def _most_opposed(data: Comparisons, code: int, direction: float) -> int | None:
    """The colleague who pulls the reference furthest from the subject, of those who weigh enough to matter."""
    others = data.members[0] & (np.arange(data.members.shape[1]) != code)
    if data.sites is not None:
        others &= data.sites.codes == data.sites.codes[code]
    weights = others / (data.chance[0] + data.extra[0])
    influential = weights > _INFLUENTIAL * weights.sum()
    if others.sum() < 2 or not influential.any():
        return None
    pulls = weights * (data.means[0] - weights @ data.means[0] / weights.sum()) * direction
    return int(np.where(influential, pulls, np.inf).argmin())


def _main_baseline(scan: Scan, signal: Signal, night: int) -> int | None:
    """The colleague who made most of the other visits of the subject's participants, if that is many of them."""
    if scan.scores.rescored_without is None:
        return None
    visits, known = scan.visits, slice(scan.visits.count_by(night))
    participant, evaluator = visits.participant[known], visits.evaluator[known]
    own = evaluator == signal.subject.code
    theirs = np.isin(participant, participant[own & (visits.night[known] >= signal.start)])
    counts = np.bincount(evaluator, theirs & ~own & ~scan.is_explained[known])
    return int(counts.argmax()) if counts.max() > _INFLUENTIAL * counts.sum() else None


class _Window:
    """The visits that a signal rests on, and how well each subject's part of them explains it."""

    def __init__(self, scan: Scan, channel: int, start: int, night: int) -> None:
        self._scan, self._channel, self._start, self._night = scan, channel, start, night
        visits = scan.visits
        past, self._at = slice(visits.count_by(start - 1)), slice(visits.count_by(start - 1), visits.count_by(night))
        values = scan.scores.values[channel] - scan.periods[channel].of()
        weights = scan.scores.weights[channel] * ~scan.is_explained
        self._values, self._weights = values[self._at], weights[self._at]
        if sites := visits.names["site"]:  # a site's level was taken from all its visits, the window's too
            site = visits.codes["site"] + 1
            levels = ratio(*sums(site[past], np.array([(weights * values)[past], weights[past]]), len(sites) + 1))
            self._values = self._values - levels[site[self._at]]

    def person_or_device(self, suspect: SubjectCode) -> Blame:
        rival = self.best("device" if suspect.kind == "evaluator" else "evaluator", suspect)
        if rival is None:
            return Blame(suspect)
        lead = self.lead(suspect, rival)
        person, device, for_device = (suspect, rival, -lead) if rival.kind == "device" else (rival, suspect, lead)
        if abs(for_device) > _DECISIVE:
            verdict = Blame(device, "device") if for_device > 0 else Blame(person, "person")
        else:
            widely_used = self._share(person, device) < MAIN_SHARE
            verdict = Blame(device if widely_used and for_device > 0 else person, "inseparable")
        return verdict if verdict.subject == suspect or self.can_answer(rival) else verdict._replace(subject=suspect)

    def is_the_whole_site(self, site: SubjectCode) -> bool:
        """Not one of its evaluators, nor one of several devices."""
        person = self.best("evaluator", site)
        device = self.best("device", site) if "device" in self._scan.kinds else None
        return not (person and self.lead(site, person) < 0) and not (device and self.lead(site, device) < -_DECISIVE)

    def best(self, kind: Kind, suspect: SubjectCode) -> SubjectCode | None:
        """Of the subjects who share visits with the suspect, the one who stands out most in the same direction."""
        codes = self._codes(kind)
        rivals = np.unique(codes[self._of(suspect) & (codes >= 0) & (self._weights > 0)])
        if not len(rivals):
            return None
        direction = np.sign(self._deviates(suspect.kind)[suspect.code])
        return SubjectCode(kind, int(rivals[(self._deviates(kind)[rivals] * direction).argmax()]))

    def lead(self, suspect: SubjectCode, rival: SubjectCode) -> float:
        """Twice the log likelihood ratio of a shift in the suspect's visits to one in the rival's."""
        own, theirs = self._deviates(suspect.kind)[suspect.code], self._deviates(rival.kind)[rival.code]
        return float(own**2 - max(theirs * np.sign(own), 0) ** 2)

    def can_answer(self, subject: SubjectCode) -> bool:
        """Whether they could have been flagged in this window themselves."""
        if subject.kind not in self._scan.kinds:
            return False
        comparer = self._scan.detectors(subject.kind).comparer
        return bool(comparer.compare(self._night, self._start, np.array([self._channel])).candidates[0, subject.code])

    def _codes(self, kind: Kind) -> Codes:
        return self._scan.visits.codes[kind][self._at]

    def _of(self, subject: SubjectCode) -> Mask:
        return self._codes(subject.kind) == subject.code

    def _share(self, part: SubjectCode, whole: SubjectCode) -> float:
        weights = self._weights * self._of(whole)
        return float(ratio(weights @ self._of(part), weights.sum()))

    def _deviates(self, kind: Kind) -> Floats:
        """Each subject's visits against all the others, as a normal deviate."""
        weights, size = self._weights, len(self._scan.visits.names[kind]) + 1
        centred = self._values - ratio(weights @ self._values, weights.sum())
        own, excess = sums(self._codes(kind) + 1, np.array([weights, weights * centred]), size)[:, 1:]
        return ratio(excess, np.sqrt(np.maximum(own * (1 - ratio(own, weights.sum())), 0)))
