"""One batch of episodes, each with its own rule constants, policy, attacker and timing."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from advssm_torch._support.waits import upload
from advssm_torch._support.workers import seeded
from advssm_torch.defenses.hardened import HardenedFacts
from advssm_torch.rl.attackers.pushes import Pushes, Survey
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.hardening.aiming import AimedAtHypotheses
from advssm_torch.rl.hardening.constants import COUNT, constants_at
from advssm_torch.rl.hardening.student import Student
from advssm_torch.rl.hardening.timings import OnSchedule
from advssm_torch.rl.hardening.varied_rule import RulePerEpisode
from advssm_torch.rl.loop.batch import Cohort
from advssm_torch.rl.loop.loop import ClosedLoop
from advssm_torch.rl.loop.receiver import Reception
from advssm_torch.rl.tasks.task import Task

_FAR = 10.0  # standard deviations, beyond which an input belongs to a lost filter and sets no scale


class _LoopOfStudents(ClosedLoop):
    """Episode i is played by the `student` with row i of the `linear` functions."""

    def __init__(self, student: Student, linear: np.ndarray, task: Task, *rest: Any) -> None:
        super().__init__(task, student.frozen(linear[0]), *rest)
        self.student, self.linear = student, student.center.new_tensor(linear)
        self.moments = self.linear.new_zeros(2 * student.shape[1:], dtype=torch.float64)  # summed over all steps

    def _respond(self, reception: Reception) -> Tensor:
        estimate, student = reception.update.mean, self.student
        inputs = student.inputs(estimate)
        self.moments += (seen := inputs.clamp(-_FAR, _FAR)).mT @ seen
        action = student.act(inputs, self.linear[upload(self.receiver.track.episode, estimate.device)])
        return action if student.discrete else action.to(estimate.dtype)


class Bout(NamedTuple):
    returns: np.ndarray
    steps: int  # of all episodes
    moments: np.ndarray  # the second ones of a student's inputs


class Lineup(NamedTuple):
    """Who attacks each episode, and when."""

    pushes: Pushes
    probes: np.ndarray  # whether each tries several lengths on the rule
    timings: np.ndarray  # indices into `TIMINGS`
    seed: tuple[int, ...]


@dataclass(frozen=True)
class Ring:
    """What all bouts of a hardening share. Without a `student`, the victim's own agent plays."""

    victim: Victim
    survey: Survey
    facts: HardenedFacts
    student: Student | None

    @property
    def task(self) -> Task:
        return self.victim.task

    def play(self, points: np.ndarray, lineup: Lineup) -> Bout:
        """A point for each episode has the rule's constants, and then the student's linear function."""
        victim, like, student = self.victim, self.task.model.prior(torch.float64).mean, self.student
        rule = RulePerEpisode(self.facts, like.new_tensor(constants_at(points[:, :COUNT])))
        attacker = AimedAtHypotheses(self.survey.attacker(victim, lineup.pushes), rule, victim.level, lineup.probes)
        timed = OnSchedule(attacker, lineup.timings, victim.scenario.probability, lineup.seed)
        setting = victim.scenario_for(timed, rule=rule, probability=1.0), [Cohort(len(points), lineup.seed)]
        returns, steps = np.zeros(len(points)), 0
        if student is None:
            loop = ClosedLoop(self.task, victim.agent, *setting)
        else:
            loop = _LoopOfStudents(student, points[:, COUNT:].reshape(-1, *student.shape), self.task, *setting)
        with seeded(lineup.seed), closing(loop):
            while len(loop):
                step = loop.step()
                returns[step.episode] += step.transition.reward
                steps += len(step.episode)
        moments = loop.moments.cpu().numpy() / steps if isinstance(loop, _LoopOfStudents) else np.zeros((0, 0))
        return Bout(returns, steps, moments)
