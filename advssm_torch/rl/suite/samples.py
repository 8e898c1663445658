"""A few episodes in full detail, for pictures."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from advssm_torch._native import Tapes, taped
from advssm_torch._support.waits import upload
from advssm_torch.rl.loop.loop import Step
from advssm_torch.rl.loop.rollout import ColumnLog
from advssm_torch.rl.tasks.task import Task
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.region import Reach

READINGS = ("truth", "estimate", "honest", "received", "expected", "band")


class SampleRecorder:
    """Notes the episodes from `first` on, numbered from 0, as their steps pass through `watch`.

    The table has `state_i`, `following_i`, `action_k` and `reward`. Through a sensor it also has, as the sensor would
    show them, the `truth_j`, `estimate_j`, `honest_j` and `received_j`, and the region's centre `expected_j` and
    half-width `band_j`.
    """

    def __init__(self, task: Task, level: Reach, first: int) -> None:
        self._task, self._level, self._first, self._log = task, level, first, ColumnLog()
        self._tapes = Tapes()

    def watch(self, steps: Iterable[Step]) -> Iterator[Step]:
        for step in steps:
            if step.episode[-1] >= self._first:
                self._note(step, slice(int(np.searchsorted(step.episode, self._first)), None))
            yield step

    def _note(self, step: Step, rows: slice) -> None:
        self._log.add(
            {
                "episode": step.episode[rows] - self._first,
                "step": step.number[rows],
                "attacked": step.attacked[rows],
                "reward": step.transition.reward[rows],
                "state": step.state[rows],
                "following": step.transition.state[rows],
                "action": step.action.reshape(len(step.episode), -1)[rows],
            }
        )
        if step.reception is None:
            return
        inputs, prediction, honest, delivery, update, *_ = step.reception
        truth, inputs = upload(step.state[rows], honest.device, honest.dtype), None if inputs is None else inputs[rows]
        with torch.no_grad(), self._tapes.in_use():
            known = truth, update.mean[rows], honest[rows], delivery.obs[rows]
            readings = self._readings(prediction.select(rows), inputs, *known)
        self._log.add(dict(zip(READINGS, readings, strict=True)))

    @taped("a,n,n,m,m->m,m,m,m,m,m")
    def _readings(
        self, prediction: Prediction, inputs: Tensor | None, state: Tensor, estimate: Tensor, *obs: Tensor
    ) -> list[Tensor]:
        region, expected = self._level.around(prediction, obs[0]), prediction.obs_mean
        readings = self._task.sense(state, inputs), self._task.sense(estimate, inputs), *obs, region.center
        band = region.half_width.expand_as(obs[0])
        # Through the innovation, so that an angle is drawn on the same turn as its prediction.
        return [*(expected + prediction.innovation(values) for values in readings), band]

    def table(self) -> pd.DataFrame:
        return self._log.table()
