"""How a filter's `step` is done: by the linear kernel, else by a tape of the plain step, else by that step itself.

One step is too small for its redoing in torch to leave any gain. So the tape also evaluates each function of a user's
model from two states, torch evaluates it there too, and the two must agree. A user's rule always stays in torch.
"""

import logging
import math
from collections.abc import Sequence
from functools import partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from advssm_torch._native import Attributes, Declined, Playback, can_take, noting_foreign_code, torch_only
from advssm_torch._support.checks import TensorLike
from advssm_torch._support.waits import is_checking
from advssm_torch.filters.methods.compiled import step_compiled
from advssm_torch.filters.methods.recursion import users_faults_declined
from advssm_torch.filters.rules import apply_rule, kalman_update
from advssm_torch.filters.series import read_actions, read_obs
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.calls import is_ours, is_users_fault
from advssm_torch.ssm.linalg import join
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import is_function
from advssm_torch.ssm.nonlinear import NonlinearSSM

log = logging.getLogger(__name__)

_PATIENCE = 16  # plain steps in a row before a recording; it doubles with each, since a recording costs about as many
_FUNCTIONS = ("dynamics", "dynamics_jacobian", "process_cov", "observation", "observation_jacobian", "obs_cov")


class Stepper:
    """Belongs to one filter. A copy of it starts afresh."""

    def __init__(self) -> None:
        self._taped: _TapedStep | None = None
        self._misses, self._patience = 0, _PATIENCE

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Stepper, ()

    def step(self, layer: Any, belief: Belief, obs: TensorLike, action: TensorLike | None, t: int | None) -> Belief:
        model, rule = layer.model, layer.rule
        if layer.method == "stepwise":
            with torch_only():
                return layer.plain_step(belief, obs, action, t)
        if rule is kalman_update and isinstance(model, LinearGaussianSSM):
            return step_compiled(model, belief, obs, action) or layer.plain_step(belief, obs, action, t)
        if model.time_varying or model.batch_shape or not belief.mean.is_cpu:
            return layer.plain_step(belief, obs, action, t)
        obs = obs if type(obs) is Tensor and obs.is_floating_point() else read_obs(model, obs, ())
        action = action if type(action) is Tensor and action.is_floating_point() else read_actions(model, action)
        tensors = [
            belief.mean,
            belief.cov,
            getattr(belief, "memory", None),
            getattr(belief, "rounding", None),
            obs,
            action,
        ]
        if self._taped is not None and (found := self._taped(model, rule, tensors)) is not None:
            self._misses = 0
            return found
        found = layer.plain_step(belief, obs, action, t)
        self._misses += can_take(*tensors, found.mean)
        if self._misses >= self._patience:
            self._misses, self._patience = 0, 2 * self._patience
            try:
                self._taped = _TapedStep(layer, tensors, found)
            except Declined as reason:
                log.debug("step stays in torch, since %s", reason)
        return found


class _TapedStep:
    def __init__(self, layer: Any, tensors: list[Any], expected: Belief) -> None:
        """Raises `Declined`."""
        model, mean = layer.model, tensors[0]
        if type(model) not in (LinearGaussianSSM, NonlinearSSM):
            raise Declined("the model is of a class of its own")
        self._is_batch, ranks = mean.dim() == 2, (1, 2, 1, 1, 1, 1)
        if any(
            x is not None and x.shape[:-rank] != mean.shape[: self._is_batch]
            for x, rank in zip(tensors, ranks, strict=True)
        ):
            raise Declined("its arguments are not one series, or a plain batch")
        prediction = layer.predict(Belief(mean.double(), *tensors[1:3]), tensors[5])
        with noting_foreign_code() as foreign:
            apply_rule(layer.rule, prediction, prediction.obs_mean)
        if foreign:
            raise Declined(f"the rule calls {min(foreign)}")
        functions = [getattr(model, name, None) for name in _FUNCTIONS]
        self._has_users_code = any(
            is_function(f) and not (isinstance(f, FunctionType) and is_ours(f)) for f in functions
        )
        self._layer, self._checking = layer, is_checking()
        with torch.no_grad(), users_faults_declined():
            self._playback = Playback(self._record, self._with_rows(tensors), [*ranks], None, for_users=True)
        self._model, self._rule, self._attributes = model, layer.rule, Attributes(model, layer.rule)
        del self._layer
        again, std = self(model, layer.rule, tensors), expected.cov.diagonal(0, -2, -1).sqrt()
        if again is None or not all(
            ((x - y).abs() <= 1e-5 * (y.abs() + scale)).all()
            for x, y, scale in zip(again, expected, (std, std[..., None] * std[..., None, :]), strict=True)
        ):
            raise Declined("torch does not confirm its tape")

    def _with_rows(self, tensors: Sequence[Any]) -> Sequence[Any]:
        return tensors if self._is_batch else [x if x is None else x.unsqueeze(0) for x in tensors]

    def _record(self, *tensors: Any) -> Sequence[Any]:
        """The next belief's parts. Then two states, the action at them, and the values of the functions from there."""
        given = tensors if self._is_batch else [x if x is None else x[0] for x in tensors]
        belief, (obs, action) = Belief(*given[:3]), given[4:]
        belief.rounding = given[3]
        after = self._layer.plain_step(belief, obs, action, None)
        results = [*after, after.memory, after.rounding]
        if self._has_users_code:
            mean = belief.mean.double()
            slant = torch.arange(1, 1 + mean.shape[-1], dtype=mean.dtype, device=mean.device).sqrt()
            states = torch.stack([mean, mean + 1e-3 * slant * (1 + mean.abs())], -2)
            actions = None if action is None else action.double().unsqueeze(-2).expand(*states.shape[:-1], -1)
            results += [states, actions, join([states, *self._layer.model.call_functions(states, actions)], -1)]
        return self._with_rows(results)

    def __call__(self, model: Any, rule: Any, tensors: list[Any]) -> Belief | None:
        if model is not self._model or rule is not self._rule or is_checking() != self._checking:
            return None
        if not can_take(*tensors, *self._playback.trained()) or not self._attributes.are_unchanged():
            return None
        found = self._playback(tensors, rows=self._is_batch)
        if found is None or (self._has_users_code and not self._is_confirmed(*found[4:])):
            return None
        belief = Belief(*found[:3])
        belief.rounding = found[3]
        return belief

    def _is_confirmed(self, states: Tensor, actions: Tensor | None, guess: Tensor) -> bool:
        try:
            values = join([states, *self._model.call_functions(states, actions)], -1)
        except Exception as error:
            if not is_users_fault(error):
                raise
            return False
        if values.requires_grad or values.shape != guess.shape:
            return False
        found, guessed = values.numpy().ravel().tolist(), guess.numpy().ravel().tolist()
        share = 1e-5 if self._playback.rounds else 1e-13
        return all(
            map(partial(math.isclose, rel_tol=share, abs_tol=0.01 * share * max(map(abs, found))), found, guessed)
        )
