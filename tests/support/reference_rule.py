"""The calibrated rule, loop by loop, as in docs/methods/calibrated.md. It shares no code with the product.

It covers a nightly study of one quantity with gaps, sides, sites and days, in which nobody comes back. Baselines,
events and the spread's posterior each have a check of their own. Absent values are NaN; visits are in order of time.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.stats import norm

NU, BOUND, DECILE = 5, 2.8, 1.2816


@dataclass
class Study:
    y: np.ndarray  # (visits, slots)
    age: np.ndarray
    evaluator: np.ndarray
    site: np.ndarray | None
    night: np.ndarray
    day: np.ndarray  # of each night
    refit: int
    min_shift: float

    def __post_init__(self):
        self.visits, self.slots = range(len(self.y)), range(self.y.shape[1])
        self.fitted = [v for v in self.visits if self.night[v] <= self.refit]
        self.evaluators = sorted(set(self.evaluator))
        self.x = covariates(self)


def seen(study, values):
    return [values[v] for v in study.fitted if not math.isnan(values[v])]


def median_and_sd(study, values):
    low, median, high = np.quantile(seen(study, values), [0.1, 0.5, 0.9])
    return median, (high - low) / 2 / DECILE


def caution(freedom):
    return freedom * math.expm1(20 / (freedom - 0.5)) / 20


# 2. Scores


def covariates(study):
    ages, affordable = study.age[study.fitted], len(study.fitted) // 40
    knots = np.quantile(ages, [0, 1 / 3, 2 / 3])[: 3 if affordable >= 3 else min(affordable, 1)]
    x = np.array([study.age, *((np.clip(study.age, knot, ages.max()) - knot) ** 2 for knot in knots)]).T
    x = x - x[study.fitted].mean(axis=0)
    return x @ np.linalg.inv(np.linalg.cholesky(x[study.fitted].T @ x[study.fitted] / len(study.fitted))).T


def regress(study, values):
    """The intercept and slopes, and their covariance in variances of one visit."""
    rows = [v for v in study.fitted if not math.isnan(values[v])]
    design = np.array([[1, *study.x[v], *(study.evaluator[v] == j for j in study.evaluators)] for v in rows])
    prior = np.diag([1e-6, *[0.05] * study.x.shape[1], *[1] * len(study.evaluators)])
    covariance, terms = np.linalg.inv(design.T @ design + prior), 1 + study.x.shape[1]
    return (covariance @ design.T @ values[rows])[:terms], covariance[:terms, :terms]


def residuals(study, values):
    for _ in range(3):
        median, sd = median_and_sd(study, values)
        values = values - study.x @ regress(study, np.clip(values - median, -5 * sd, 5 * sd))[0][1:]
    median, sd = median_and_sd(study, values)
    values = values - median
    for site in set(study.site) if study.site is not None else ():
        there = np.where(study.site == site, np.clip(values, -5 * sd, 5 * sd), np.nan)
        values = values - (study.site == site) * np.mean(seen(study, there))
    return values - median_and_sd(study, values)[0]


def own_medians(study, values):
    sd = median_and_sd(study, values)[1]
    groups = {j: seen(study, np.where(study.evaluator == j, values, np.nan)) for j in study.evaluators}
    bounded = {j: np.clip(each, -BOUND * sd, BOUND * sd) for j, each in groups.items() if each}
    every = np.concatenate(list(bounded.values()))
    freedom = len(every) - len(bounded)
    within = sum(((each - each.mean()) ** 2).sum() for each in bounded.values()) / freedom
    medians = dict.fromkeys(study.evaluators, 0.0)
    for j, each in bounded.items():
        distance = abs(each.mean() - every.mean()) / math.sqrt(within)
        presses = distance * math.sqrt(len(each)) > 5 and distance > 0.5
        if (presses or within < every.var() / 2) and len(each) > 1 and freedom > 25:
            medians[j] = np.median(groups[j])
    return np.array([medians[j] for j in study.evaluator])


def visit_scales(study, r, fences):
    sizes = np.minimum(np.abs(r), fences)
    sizes = np.nanmean(sizes / np.nanmean(sizes[study.fitted], axis=0), axis=1)
    coefficients, covariance = regress(study, sizes)
    slopes, known = coefficients[1:], np.array(seen(study, sizes))
    slopes = slopes * max(1 - len(slopes) * known.var() / (slopes @ np.linalg.solve(covariance[1:, 1:], slopes)), 0)
    return np.clip(known.mean() + study.x @ slopes - np.mean(study.x[study.fitted] @ slopes), 0.4, 3)


def covariance_of(study, r, is_joint):
    weights, size = dict.fromkeys(study.fitted, 1.0), r.shape[1]
    for _ in range(3 if is_joint else 1):
        products, counts = np.zeros((2, size, size))
        for k, m in np.ndindex(size, size):
            both = [v for v in study.fitted if not math.isnan(r[v, k] * r[v, m])]
            products[k, m], counts[k, m] = np.mean([weights[v] * r[v, k] * r[v, m] for v in both]), len(both)
        sds = np.sqrt(products.diagonal())
        correlations = np.clip(products / np.outer(sds, sds), -1, 1) * counts / (counts + size)
        np.fill_diagonal(correlations, 1)
        variances, axes = np.linalg.eigh(correlations)
        covariance = axes @ np.diag(np.maximum(variances, 0.02)) @ axes.T * np.outer(sds, sds)
        for v in study.fitted:
            at = ~np.isnan(r[v])
            weights[v] = (NU + at.sum()) / (NU + r[v, at] @ np.linalg.solve(covariance[np.ix_(at, at)], r[v, at]))
        mean = np.mean(list(weights.values()))
        weights = {v: each / mean for v, each in weights.items()}
    return covariance


@dataclass
class Scores:
    z: np.ndarray
    w: np.ndarray
    own: np.ndarray
    freedom: float
    skew: float
    size: float
    service: float
    visit_variance: float


def scores_of(study, shapes):
    """For each (slots, is_plain)."""
    r = np.column_stack([residuals(study, study.y[:, k]) for k in study.slots])
    own = np.column_stack([own_medians(study, r[:, k]) for k in study.slots])
    r = r - own
    fences = np.array([5 * median_and_sd(study, r[:, k])[1] for k in study.slots])
    scales = visit_scales(study, r, fences)
    r = r / scales[:, None]
    covariance = covariance_of(study, np.clip(r, -fences, fences), not all(is_plain for _, is_plain in shapes))
    return [score_shape(study, r, own, scales, covariance, 1.0 * u, is_plain) for u, is_plain in shapes]


def score_shape(study, r, own, scales, covariance, u, is_plain):
    t, g, medians = np.full(len(r), np.nan), np.zeros(len(r)), np.zeros(len(r))
    for v in study.visits:
        at = ~np.isnan(r[v])
        if not u[at].any():
            continue
        c = covariance[np.ix_(at, at)]
        a = u[at] if is_plain else np.linalg.solve(c, u[at])
        a = a / (a @ u[at])
        e, variance = a @ r[v, at], a @ c @ a
        if not is_plain:
            variance *= (NU + r[v, at] @ np.linalg.solve(c, r[v, at]) - e**2 / variance) / (NU + at.sum() - 1)
        t[v], g[v], medians[v] = e / math.sqrt(variance), 1 / math.sqrt(variance) / scales[v], a @ own[v, at]

    low, median, high = np.quantile(seen(study, t), [0.1, 0.5, 0.9])
    falling = DECILE / max(median - low, 0.3 * (high - median))
    rising = DECILE / max(high - median, 0.3 * (median - low))
    bent = np.clip((t - median) * np.where(t > median, rising, falling), -BOUND, BOUND)
    total = sum(g[v] ** 2 for v in study.fitted)
    slope = (falling + rising) / 2 * max(sum(g[v] ** 2 for v in study.fitted if abs(bent[v]) < BOUND) / total, 0.5)
    coefficients = regress(study, g * bent)[0]
    pulls = g * bent - np.clip(coefficients[0] + study.x @ coefficients[1:], -g, g)
    variance = sum(np.square(seen(study, pulls))) / total
    terms = study.x.shape[1] + (0 if is_plain else len(u))
    freedom = len(seen(study, t)) - terms
    w = g**2 * slope**2 / variance / np.where(study.night > study.refit, 1 + 2 * (terms + 3) / freedom, 1)
    z = np.nan_to_num(pulls / np.where(g > 0, g, 1) ** 2 / slope)

    sds, weight = np.sqrt(covariance.diagonal()), w[study.fitted].sum()
    a = u if is_plain else np.linalg.solve(covariance, u)
    return Scores(
        z=z + medians,
        w=w,
        own=medians,
        freedom=freedom,
        skew=sum((w[v] * z[v]) ** 3 for v in study.fitted) / weight,
        size=u @ np.maximum(0.65 * sds, 2 * study.min_shift) / u.sum(),
        service=(a / (a @ u)) ** 2 @ np.maximum(0.06 * sds, 0.2 * study.min_shift) ** 2,
        visit_variance=len(seen(study, t)) / weight,
    )


# 3. Periods and batches


def less_periods(study, scores):
    made = {
        (j, n): np.sum((study.evaluator == j) & (study.night == n)) for j in study.evaluators for n in set(study.night)
    }
    z = scores.z.copy()
    for night in set(study.night):
        first = night
        while first > 0 and sum(min(size, 10) for (_, n), size in made.items() if first <= n <= night) < 100:
            first -= 1
        held = np.array([sum(min(made[j, n], 10) for n in range(first, night + 1)) for j in study.evaluators])
        trust = min(held.sum() ** 2 / (held**2).sum() - 1, 1) * min(held.sum() / 100, 1)
        period = [v for v in study.visits if first <= study.night[v] <= night]
        weights = [scores.w[v] * min(10 / made[study.evaluator[v], study.night[v]], 1) for v in period]
        if sum(weights):
            z[study.night == night] -= trust * np.average((scores.z - scores.own)[period], weights=weights)
    return z


@dataclass
class Day:
    evaluator: int
    night: int
    visits: int
    count: int = 0  # of those that have a score
    weight: float = 0.0
    mean: float = 0.0
    within: float = 0.0
    step: float = 0.0  # squared, times its precision
    precision: float = 0.0
    noise: float = 1.0


def days_of(study, scores):
    z, days = less_periods(study, scores), []
    for j in study.evaluators:
        last = None
        for night in sorted(set(study.night[study.evaluator == j])):
            every = np.flatnonzero((study.evaluator == j) & (study.night == night))
            at = every[scores.w[every] > 0]
            days.append(day := Day(j, night, len(every), len(at), scores.w[at].sum()))
            if len(at):
                day.mean = np.average(z[at], weights=scores.w[at])
                day.within = scores.w[at] @ (z[at] - day.mean) ** 2
                if last:
                    day.precision = 1 / (1 / day.weight + 1 / last.weight)
                    day.step = day.precision * (day.mean - last.mean) ** 2
                last = day

    usual = [day for day in days if day.night <= study.refit and day.count]
    steps = [day.step for day in usual if day.precision]
    for _ in range(2):
        typical = max(np.mean(steps), 1)
        steps = [typical if step > 10 * typical else step for step in steps]
    within, inside, count = (
        sum(each) for each in zip(*((day.within, day.count - 1, day.count) for day in usual), strict=True)
    )
    s2 = max(min(within / inside if inside else math.inf, (within + sum(steps)) / (inside + len(steps))), 0.25)
    omega2 = max(sum(steps) - s2 * len(steps), 0) / (2 * sum(day.precision for day in usual))
    omega2 += 3 / (3 + len(steps)) * max(0.4 * s2 * count / sum(day.weight for day in usual) - omega2, 0)
    of_batches = max(2 / 3 * len(steps) / (inside / count) ** 2, 8) if inside else math.inf
    freedom = min(scores.freedom, inside + 2 / 3 * len(steps), of_batches)

    for j in study.evaluators:
        squares = terms = 0
        for day in (each for each in days if each.evaluator == j):
            squares += day.within / s2 + min(day.step / (s2 + 2 * omega2 * day.precision), 10)
            terms += max(day.count - 1, 0) + (day.precision > 0)
            day.noise = max(squares / max(terms, 1) - math.sqrt(4 / max(terms, 1)), 1)
            day.weight = day.weight / (s2 + omega2 * day.weight) / caution(freedom)
    return days


# 4. Ordinary differences


def total(days):
    weight = sum(day.weight for day in days)
    return weight, sum(day.weight * day.mean for day in days) / weight if weight else 0.0


def mates(study, j):
    def home(k):
        return None if study.site is None else study.site[study.evaluator == k][0]

    return [k for k in study.evaluators if home(k) == home(j)]


def leverage(study, j, night):
    """Of the case mix of their visits up to that night, against their home's."""
    fitted = study.night <= study.refit
    x, groups = study.x[fitted], study.evaluator[fitted]
    within = x - np.array([x[groups == k].mean(axis=0) for k in groups])
    inverse = np.linalg.inv(within.T @ within + 0.05 * np.eye(x.shape[1]))
    means = {k: x[groups == k].mean(axis=0) for k in mates(study, j)}
    weights = [np.sum(groups == k) / (1 + (mean @ inverse @ mean) ** 2) for k, mean in means.items()]
    own = study.x[(study.evaluator == j) & (study.night <= night)].mean(axis=0)
    unusual = own - np.average(list(means.values()), axis=0, weights=weights)
    return unusual @ regress(study, np.zeros(len(study.y)))[1][1:, 1:] @ unusual


def ordinary(study, scores, days, spread):
    """For each evaluator: the centre, its doubt, and their own level."""
    totals = {
        j: total([day for day in days if day.evaluator == j and day.night <= study.refit]) for j in study.evaluators
    }
    variances = {
        j: 1 / totals[j][0] + leverage(study, j, study.refit) * scores.visit_variance + spread**2 for j in totals
    }
    ranked = sorted(totals, key=lambda j: totals[j][1])
    cut = 0 if study.site is not None else min(int(0.2 * len(ranked)), (len(ranked) - 2) // 2)
    found = {}
    for j, (weight, mean) in totals.items():
        others = [k for k in mates(study, j) if k != j]
        kept = [k for k in others if k in ranked[cut : len(ranked) - cut]]
        centre = np.average([totals[k][1] for k in kept], weights=[1 / variances[k] for k in kept])
        level = centre + (mean - centre) * max(1 - 1 / (weight * (mean - centre) ** 2), 0)
        found[j] = centre, 1 / sum(1 / variances[k] for k in others), level
    return found


# 5. Evidence


def likelihood_ratio(m, chance, extra, size):
    mu, variance = max(size, 2.5 * math.sqrt(extra)), chance + extra
    return (
        math.exp(
            norm.logpdf(abs(m), mu, math.sqrt(variance + (0.4 * mu) ** 2)) - norm.logpdf(m, 0, math.sqrt(variance))
        )
        / 2
    )


def stretches(own, at_risk):
    """The first day, the day after the last, and the prior."""
    lengths = sorted({round(2 ** (power / 3)) for power in range(46)})
    for length, longer in pairwise(lengths):
        if length < len(own):
            begun = sum(day.visits for day in own[max(len(own) - longer, 0) + 1 : len(own) - length + 1])
            yield len(own) - length, len(own), 0.86 * begun / at_risk
    day_of_visit = [number for number, day in enumerate(own) for _ in range(day.visits)]
    for number in range(1, 12):
        size = 12 * 2 ** (number - 1)
        for start in range(0, len(day_of_visit) - own[-1].visits - size + 1, size // 2):
            yield (
                day_of_visit[start],
                day_of_visit[start + size - 1] + 1,
                0.02 * size / 2 / number / (number + 1) / at_risk,
            )


def visits_at_risk(study, night):
    age = study.day[night] - study.day[study.night]
    passed = study.day[night] - study.day[0] + 1
    return max(np.sum((age >= 0) & (age < span)) * 365 / min(span, passed) for span in (30, 365))


def odds_of(study, scores, spread):
    """For each evaluator, of a fault of this shape, if it had the whole of the shapes' prior."""
    days = days_of(study, scores)
    usual, odds = ordinary(study, scores, days, spread), {}
    for j in study.evaluators:
        own, (centre, doubt, _) = [day for day in days if day.evaluator == j], usual[j]
        noise, q = own[-1].noise, spread**2 + doubt + leverage(study, j, own[-1].night) * scores.visit_variance

        def chance(weight, m, noise=noise):
            return max(noise, 1 + m * scores.skew / 3) / weight

        weight, mean = total(own)
        odds[j] = (
            0.12
            / len(study.evaluators)
            * likelihood_ratio(mean - centre, chance(weight, mean - centre), q, scores.size)
        )
        for first, stop, prior in stretches(own, visits_at_risk(study, own[-1].night)):
            if sum(day.visits for day in own[first:stop]) < 5:
                continue
            (weight, mean), (rest_weight, rest_mean) = total(own[first:stop]), total(own[:first] + own[stop:])
            k = q / (q + noise / rest_weight) if rest_weight else 0
            others = [
                day for day in days if day.evaluator != j and own[first].night <= day.night <= own[stop - 1].night
            ]
            others_weight = total(others)[0]
            level = sum(day.weight * (day.mean - usual[day.evaluator][2]) for day in others) / others_weight
            m = mean - level - (centre + k * (rest_mean - centre))
            extra = (1 - k) * q + 1 / others_weight + scores.service
            odds[j] += prior * likelihood_ratio(m, chance(weight, m), extra, scores.size)
    return odds


def departure(earlier, value, correlation):
    """A return visit less the best linear prediction from the earlier ones, and the variance of that."""
    covariance = np.full((len(earlier),) * 2, correlation) + (1 - correlation) * np.eye(len(earlier))
    weights = np.linalg.solve(covariance, np.full(len(earlier), correlation))
    return value - weights @ earlier, 1 - correlation * weights.sum()
