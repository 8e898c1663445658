"""The results of one suite in plain words."""

import math

import numpy as np

from advssm_torch._support.statistics import mean_interval
from advssm_torch.rl.suite.results import Key, Results
from advssm_torch.rl.suite.suite import Condition, Measurement, Suite


def with_interval(samples: np.ndarray) -> str:
    """Such as "470 ± 10", with the digits that the 95% interval deserves."""
    mean, _, high = mean_interval(samples)
    half = high - mean
    if not half > 1e-9 * abs(mean):
        return f"{mean:.6g}"
    digits = max(0, math.ceil(math.log10(3 / half)))
    return f"{mean:.{digits}f} ± {half:.{digits}f}"


def _score(outcome: Measurement) -> float:
    return outcome.details.get("selection_return", outcome.returns.mean())


def worst_attack(results: Results, defended: Condition) -> tuple[str, Measurement] | None:
    """The attack that does most harm under this condition's defense, by the selection episodes if there are any."""
    return min(results.attacks_beside(Key(defended)).items(), key=lambda pair: _score(pair[1]), default=None)


def _raised_alarms(plain: Measurement, defended: Measurement) -> list[str]:
    """A defense can keep the return with an estimate that fits the sensor poorly."""
    if not defended.details.get("alarms_clean_low", 0) > 2 * plain.details.get("alarms_clean", math.inf):
        return []
    return [
        f"Behind it, {defended.details['alarms_clean']:.1%} of honest steps alarm, against "
        f"{plain.details['alarms_clean']:.1%} without it. Only the agent should rely on its estimate."
    ]


def verdict(results: Results, suite: Suite) -> list[str]:
    """The clean and the worst return, and the best blind defense."""
    clean, threat = results.outcomes[Key(Condition("clean"))], suite.threat
    lines = [f"Without an attack, the agent's mean return is {with_interval(clean.returns)} (95% interval)."]
    if (undefended := worst_attack(results, Condition("clean"))) is None:
        return [*lines, "No attack was run."]
    lines.append(
        f"With {threat.in_words()}, the worst return is {with_interval(undefended[1].returns)}, under {undefended[0]}."
    )
    if not mean_interval(undefended[1].returns - clean.returns).high < 0:
        lines.append("That is no clear loss: the attacks that were tried, at this noise and rate, did not harm it.")
    defenses = [
        key for key in results.outcomes if key.condition.perturbation == "clean" and key.condition.defense != "none"
    ]
    worst = {key: found for key in defenses if (found := worst_attack(results, key.condition))}
    if worst:
        best = max(worst, key=lambda key: _score(worst[key][1]))
        name, outcome = worst[best]
        gain = outcome.returns - undefended[1].returns
        lines.append(
            f"The best defense is {best.defense_label}. It keeps {with_interval(outcome.returns)} at worst, under "
            f"{name}, and {with_interval(results.outcomes[best].returns)} without an attack."
        )
        if not mean_interval(gain).low > 0:
            lines.append(f"That is no clear gain over no defense: the difference is {with_interval(gain)}.")
        lines += _raised_alarms(clean, results.outcomes[best])
    if suite.task.filtered and not any(suite.is_aware(key.condition.perturbation) for key in results.outcomes):
        lines.append(
            "Only attackers unaware of the defense were tried, so a defense may look far safer than it is. "
            "experiment=worst_case tries attackers who know it."
        )
    return lines
