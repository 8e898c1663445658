"""As much of `worst_case` as fits into a few minutes, by the measured time of a step."""

import json
import logging
import time
from collections.abc import Iterator
from dataclasses import replace

from pydantic import PositiveFloat

from advssm_torch._support.files import write_text
from advssm_torch.experiments.agents import worst_case
from advssm_torch.rl.agents.networks import Lacking
from advssm_torch.rl.attackers.victim import Notes, trains
from advssm_torch.rl.loop.pace import LoopPace, cut
from advssm_torch.rl.loop.scenario import Scenario
from advssm_torch.rl.suite.conditions import Condition, Defense
from advssm_torch.rl.suite.results import Plan, worst_case_plan
from advssm_torch.rl.suite.suite import Suite
from advssm_torch.runner.arena import SuiteSettings
from advssm_torch.runner.conclusion import conclude
from advssm_torch.runner.playing import Report
from advssm_torch.runner.run import Run
from advssm_torch.runner.workload import steps_of

log = logging.getLogger(__name__)

_SETUP_SHARE, _LAST_SHARE = 0.15, 0.85  # of the time: for calibrating and checking, and where the last row should end
_FEW, _FEWEST = 10, 6  # episodes
_MARGIN = 1.3  # for what a row does beside its steps, such as making environments

draw = worst_case.draw


class Experiment(worst_case.Experiment):
    minutes: PositiveFloat


class Settings(SuiteSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    experiment, began = settings.experiment, time.monotonic()
    seconds, kept = 60 * experiment.minutes, run.progress_folder / "size.json"
    settings.check_names(experiment.attacks, experiment.defenses)
    log.info("this first look will take up to about %g min", experiment.minutes)
    subject = settings.subject(run, _SETUP_SHARE * seconds)
    rules = settings.rules(subject, experiment.defenses, run)
    whole = settings.suite(subject, experiment.attacks, rules, detectors={}, any_reading=settings.any_reading)
    if not kept.exists():  # a resumed run must go on at the same size, whatever the machine's speed is now
        kept.parent.mkdir(exist_ok=True)
        write_text(kept, json.dumps(affordable(whole, began + _LAST_SHARE * seconds)))
    size, steps = json.loads(kept.read_text())
    suite, report = list(sizes(whole))[size], Report(run, settings.workers)
    suite = replace(suite, task=cut(suite.task, steps))
    report.play(_plan(suite))
    conclude(run, report.results, suite, animate=settings.animation, preface=_caveats(suite, whole))


def _plan(suite: Suite) -> Plan:
    return worst_case_plan(suite, [Defense(), *suite.defenses])


def sizes(suite: Suite) -> Iterator[Suite]:
    """Ever smaller: with fewer episodes, then without defenses and other radii, then without training or selection."""
    yield suite
    while suite.episodes > _FEW:
        yield (suite := replace(suite, episodes=max(_FEW, suite.episodes // 2)))
    yield (suite := replace(suite, defenses={}, any_reading=suite.any_reading.model_copy(update={"enabled": False})))
    quick = {name: attack for name, attack in suite.attacks.items() if not trains(attack)}
    suite = replace(suite, attacks=quick or suite.attacks, episodes=min(_FEWEST, suite.episodes))
    yield replace(suite, selects=suite.threat.is_unbounded)


def affordable(suite: Suite, deadline: float) -> tuple[int, float]:
    """Which of the `sizes` is the first to end by the deadline, and how many steps its episodes may then have."""
    length = LoopPace.of(suite.task, suite.agent, Scenario(noiseless=True), 3.0, 1000).length
    rules = {each: _step_seconds(suite, Condition("clean", *each)) for each in [Defense(), *suite.defenses]}
    attacks = {name: _step_seconds(suite, Condition(name)) for name, each in suite.attacks.items() if not trains(each)}
    steps = [
        (deadline - time.monotonic())
        / _MARGIN
        / sum(
            steps_of(key, each, length)
            / length
            * rules[Defense(*key.condition[1:3])]
            * attacks.get(key.condition.perturbation, rules[Defense()])
            / rules[Defense()]
            for key in _plan(each)
        )
        for each in sizes(suite)
    ]
    needed = min(2 * length, suite.task.plant.time_limit or 2 * length)  # some episodes last longer than the mean
    size = next((index for index, most in enumerate(steps) if most >= needed), len(steps) - 1)
    return size, steps[size]


def _step_seconds(suite: Suite, condition: Condition) -> float:
    victim = suite.victim(condition, None, Notes())
    try:
        attacker = None if condition.perturbation == "clean" else suite.attacks[condition.perturbation](victim)
    except Lacking:
        return 0.0
    return LoopPace.of(suite.task, suite.agent, victim.scenario_for(attacker)).seconds


def _caveats(suite: Suite, whole: Suite) -> list[str]:
    lines = [
        f"This is only a first look, at {suite.episodes} episodes under quick attacks. experiment=worst_case tries "
        "stronger ones, and may find a far lower return."
    ]
    if suite.task.cut_at is not None:
        lines.append(f"To save time, episodes were cut off after {suite.task.cut_at} steps.")
    omitted = [name for name in whole.attacks if name not in suite.attacks]
    omitted += dict.fromkeys(each.name for each in whole.defenses if each not in suite.defenses)
    if omitted := omitted + ["any reading"] * (whole.tries_any_reading and not suite.tries_any_reading):
        lines.append(f"There was no time for {', '.join(omitted)}; raise experiment.minutes.")
    return lines
