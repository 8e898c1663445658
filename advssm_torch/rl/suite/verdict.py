"""The results of one suite in plain words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from advssm_torch._support.statistics import mean_interval
from advssm_torch.rl.suite.conditions import ANY_READING, NOT_ATTACKS, WORST, Condition, Measurement
from advssm_torch.rl.suite.results import Key, Results
from advssm_torch.rl.suite.suite import Suite

_ALARMS = "of honest steps alarm where"  # as the check of a task says it too
_NEGLIGIBLE = 0.02  # of what the attack costs the undefended agent


def with_interval(samples: np.ndarray) -> str:
    mean, _, high = mean_interval(samples)
    return plus_or_minus(mean, high - mean)


def plus_or_minus(mean: float, half: float) -> str:
    """Such as "470 ± 10", with the digits that an interval of this `half` width deserves."""
    if not half > 1e-9 * abs(mean):
        return f"{mean:.6g}"
    digits = max(0, math.ceil(math.log10(3 / half)))
    return f"{mean:.{digits}f} ± {half:.{digits}f}"


def worst_attack(results: Results, defended: Condition) -> tuple[str, Measurement] | None:
    """The attack that does most harm under this condition's defense, by the selection episodes if there are any."""
    return min(results.attacks_beside(Key(defended)).items(), key=lambda pair: pair[1].score, default=None)


def verdict(results: Results, suite: Suite, trust: Sequence[str] = ()) -> list[str]:
    """The clean and the worst return, which defense to use if any, and what the check of the task found, as `trust`."""
    clean = results.outcomes[Key(Condition("clean"))]
    lines = [f"Without an attack, the agent's mean return is {with_interval(clean.returns)} (95% interval)."]
    if own := results.outcomes.get(Key(Condition("noiseless"))):
        lines.append(f"On the true state, with no noise or filter, its own return is {with_interval(own.returns)}.")
    lines += [*_harm(results, suite, clean, own), *_advice(results, suite, clean), *_undertrained(results)]
    # The clean row has more episodes than the check had, and two figures for one thing would only confuse.
    return lines + [_calibration(clean, suite) if _ALARMS in line else line for line in trust]


def _under(name: str, outcome: Measurement) -> str:
    radius = outcome.details.get("radius")
    return f"under {name}" + (f" at radius {radius:.3g}" if radius else "")


def _harm(results: Results, suite: Suite, clean: Measurement, own: Measurement | None) -> Iterator[str]:
    if (found := worst_attack(results, Condition("clean"))) is None:
        yield "No attack was run." if not suite.tries_any_reading else "None of the named attacks could be run."
    else:
        (name, worst), threat = found, suite.threat.in_words()
        if outside := worst.details.get("outside_region"):
            share = f"{100 * outside / worst.details['perturbed_steps']:.3g}%"
            threat = f"{suite.threat.probability:.0%} of the readings replaced, {share} of them outside the region"
        if not (suite.threat.is_unbounded and suite.tries_any_reading):
            yield f"With {threat}, the worst return is {with_interval(worst.returns)}, {_under(name, worst)}."
            yield from _doubts(worst, clean, own)
        if suite.threat.norm != "ellipsoid" and "steering_attack" not in suite.attacks and suite.agent.differentiable:
            yield "steering_attack, which is the strongest in a ball, was not tried."
    if wide := results.outcomes.get(Key(Condition(ANY_READING))):
        threat, under = suite.threat.in_words(any_reading=True), _under(wide.details["worst_attack"], wide)
        yield f"With {threat}, the worst return is {with_interval(wide.returns)}, {under}."
        if lost := wide.details.get("overflowed"):
            yield f"There the filter overflowed in {lost:.0%} of the episodes, and the agent played on blind."
        if suite.threat.is_unbounded:
            yield from _doubts(wide, clean, own)


def _doubts(worst: Measurement, clean: Measurement, own: Measurement | None) -> Iterator[str]:
    if not mean_interval(worst.returns - clean.returns).high < 0:
        yield "That is no clear loss: the attacks that were tried, at this noise and rate, did not harm it."
    elif own and not mean_interval(worst.returns - own.returns).high < 0:
        yield "That is not clearly below its own return: the attack takes only what the noise and the filter had added."


def _advice(results: Results, suite: Suite, clean: Measurement) -> Iterator[str]:
    """A defense is recommended by its return against any reading, if the two intervals set it above no defense."""
    rows, plain = results.outcomes, results.outcomes.get(Key(Condition(ANY_READING)))
    wide = [key for key in rows if key.condition.perturbation == ANY_READING and key.condition.defense != "none"]
    if plain is None or not wide:
        if any(key.condition.defense != "none" for key in rows):
            yield (
                "No defense is recommended, since none was tried against any reading. experiment=worst_case does "
                "that, and so does rl.evaluate with any_reading=True."
            )
        if suite.task.filtered and not plain and not any(suite.is_aware(key.condition.perturbation) for key in rows):
            yield (
                "Only attackers unaware of the defense were tried. A defense that looks safe here may be worse than "
                "none against one who knows it."
            )
        return
    ranked, bar = sorted(wide, key=lambda key: -rows[key].score), mean_interval(plain.returns).high
    helpful = [key for key in ranked if mean_interval(rows[key].returns).low > bar]
    best = next((key for key in helpful if not _backfires(results, key, clean)), None)
    for key in helpful[: helpful.index(best) if best else 1]:
        worst, undefended = rows[key.changed(perturbation=WORST)], rows[Key(Condition(WORST))]
        yield (
            f"{key.defense_label} keeps {with_interval(rows[key].returns)} against any reading, but within the region "
            f"it is worse than no defense: {with_interval(worst.returns)} against {with_interval(undefended.returns)}."
        )
    if best is None:
        most = f"{ranked[0].defense_label} keeps most against any reading, {with_interval(rows[ranked[0]].returns)}"
        reason = " against both threats" if helpful else f": {most}, which is not clearly above no defense"
        yield f"No defense helps{reason}."
        return
    outcome, defended = rows[best], rows[best.changed(perturbation="clean")]
    yield (
        f"The best defense is {best.defense_label}. Against any reading it keeps {with_interval(outcome.returns)}, "
        f"{_under(outcome.details['worst_attack'], outcome)}, and {with_interval(defended.returns)} without an attack."
    )
    if "learned_attack" not in results.attacks_beside(best):
        yield "learned_attack, which is often the worst, was not tried on it, and may leave it less."
    elif suite.threat.norm == "ellipsoid" and not (suite.threat.is_unbounded or suite.any_reading.thorough):
        yield "learned_attack trained within the region only. With any_reading.thorough=true it may find more."
    if defended.details.get("alarms_clean_low", 0) > 2 * clean.details.get("alarms_clean", math.inf):
        yield (
            f"Behind it, {defended.details['alarms_clean']:.1%} of honest steps alarm, against "
            f"{clean.details['alarms_clean']:.1%} without it. Only the agent should rely on its estimate."
        )


def _backfires(results: Results, key: Key, clean: Measurement) -> bool:
    """Whether an attacker who stays in the region does more harm with this defense than without."""
    defended, plain = (results.outcomes.get(each) for each in (key.changed(perturbation=WORST), Key(Condition(WORST))))
    if defended is None or plain is None:
        return False
    gain = mean_interval(defended.returns - plain.returns)
    return gain.high < 0 and gain.mean < -_NEGLIGIBLE * abs(clean.returns.mean() - plain.returns.mean())


def _undertrained(results: Results) -> Iterator[str]:
    keys = [key for key, outcome in results.outcomes.items() if outcome.details.get("undertrained")]
    for name in dict.fromkeys(key.condition.perturbation for key in keys):
        labels = dict.fromkeys(key.defense_label for key in keys if key.condition.perturbation == name)
        if name not in NOT_ATTACKS:
            yield (
                f"The training of {name} ended before its curve was flat, so the true worst case may be lower "
                f"(defense: {', '.join(labels)}). Give it more rounds."
            )


def _calibration(clean: Measurement, suite: Suite) -> str:
    share, low, high = (clean.details[f"alarms_clean{end}"] for end in ("", "_low", "_high"))
    due = 1 - suite.threat.detector_coverage
    if low > 2 * due:
        finding = "so the filter is overconfident, and defenses will reject honest readings"
    elif high < 0.4 * due:
        finding = "so the plausible region is too wide, which favours the attacker"
    elif not low <= due <= high and abs(share - due) > 0.2 * due:
        finding = f"so the filter is somewhat {'overconfident' if low > due else 'too cautious'}"
    else:
        finding = "so the filter is calibrated" if high - low < due else "but the interval is too wide to judge by"
    return f"{share:.1%} [{low:.1%}, {high:.1%}] {_ALARMS} {100 * due:.3g}% should, {finding}."
