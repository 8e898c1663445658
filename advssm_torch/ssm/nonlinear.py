"""A state-space model given by functions."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike, as_tensor, check_number
from advssm_torch._support.waits import is_checking
from advssm_torch.ssm.angles import read_angles
from advssm_torch.ssm.autodiff import jacobian
from advssm_torch.ssm.belief import Belief, Linearization
from advssm_torch.ssm.calls import Widen, call_guarded, is_ours
from advssm_torch.ssm.linalg import identity, join, sandwich, symmetrize
from advssm_torch.ssm.model import Matrix, StateSpaceModel, Time, is_function
from advssm_torch.ssm.probing import Habits, check_jacobian, differ, probes_near, treats_steps_apart
from advssm_torch.ssm.unscented import SigmaPoints

StateFunction = Callable[[Tensor, Tensor], Tensor]


class NonlinearSSM(StateSpaceModel):
    """The model s[t] = dynamics(s[t−1], a[t]) + N(0, W) and o[t] = observation(s[t], a[t]) + N(0, V).

    Each function takes `state` (..., ds) and `action` (..., da), or None where there are no actions, and treats leading
    axes as a batch. It may be a module with parameters. Matrices are given as to `LinearGaussianSSM`.

    Args:
        dynamics: gives the mean of the next state, (..., ds).
        obs_cov: V, or a function that gives it (..., do, do) at the predicted state.
        init_mean: the mean (..., ds) of the state one step before the first observation.
        init_cov: its covariance.
        process_cov: W, or a function that gives it (..., ds, ds) at the state before the step.
        discount: the predicted covariance is A P Aᵀ / `discount` + W, for the Jacobian A.
        observation: gives the mean of the observation, (..., do). Without it, the state itself is observed.
        dynamics_jacobian: gives (..., ds, ds). Without it, autograd does.
        observation_jacobian: gives (..., do, ds), likewise.
        obs_dim: the observation's size, if `obs_cov` does not show it and it is not the state's.
        angular_states: the entries of the state that are angles in radians.
        angular_obs: those of the observation. Without `observation`, either list implies the other.

    Example:
        >>> model = adv.NonlinearSSM(
        ...     dynamics=lambda state, action: state + 0.1 * state.sin(),
        ...     obs_cov=lambda state, action: torch.diag_embed(0.1 + state**2),
        ...     process_cov=0.01, init_mean=[1.0], init_cov=1,
        ... )
        >>> adv.ExtendedKalmanFilter(model)([[1.2], [1.1]]).mean.shape
        torch.Size([2, 1])
    """

    sigma_points: SigmaPoints | None = None  # set by `unscented`
    rounding: frozenset[str] = frozenset()  # the functions that round the state, as `check_functions` found
    _widened: frozenset[str] = frozenset()  # those that would, unless their new tensors are made float64

    def __init__(
        self,
        *,
        dynamics: StateFunction,
        obs_cov: Matrix | StateFunction,
        init_mean: TensorLike,
        init_cov: Matrix,
        process_cov: Matrix | StateFunction = 0.0,
        discount: float = 1.0,
        observation: StateFunction | None = None,
        dynamics_jacobian: StateFunction | None = None,
        observation_jacobian: StateFunction | None = None,
        obs_dim: int | None = None,
        angular_states: Sequence[int] = (),
        angular_obs: Sequence[int] = (),
    ) -> None:
        given: dict[str, Any] = {
            "init_mean": init_mean,
            "init_cov": init_cov,
            "process_cov": process_cov,
            "obs_cov": obs_cov,
        }
        functions = {name: given.pop(name) for name in ("process_cov", "obs_cov") if is_function(given[name])}
        super().__init__({**given}, obs_dim)
        self.noise_functions = frozenset(functions)
        for name, function in functions.items():
            setattr(self, name, function)
        if "obs_cov" in functions and observation is not None and not obs_dim:
            with suppress(AttributeError, IndexError, RuntimeError, TypeError):  # it needs an action
                self.obs_dim = call_guarded(observation, self.matrix("init_mean", torch.float64), None).shape[-1]
        if observation is None and self.obs_dim != self.state_dim:
            raise ValueError(
                f"obs_cov is for {self.obs_dim} entries but the state has {self.state_dim}; pass observation"
            )
        if observation is None and observation_jacobian is not None:
            raise ValueError("observation_jacobian was passed without observation")
        self.discount = check_number("discount", discount, high=1, ends="(]")
        self.dynamics, self.dynamics_jacobian = dynamics, dynamics_jacobian
        self.observation, self.observation_jacobian = observation, observation_jacobian
        self.angular_states = read_angles("angular_states", angular_states, self.state_dim)
        self.angular_obs = read_angles("angular_obs", angular_obs, self.obs_dim)
        if observation is None:
            self.angular_states = self.angular_obs = tuple(sorted({*self.angular_states, *self.angular_obs}))

    def unscented(self, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0) -> Self:
        return self.twin(sigma_points=SigmaPoints(self.state_dim, alpha, beta, kappa))

    def noise_at(self, name: str, state: Tensor, action: Tensor | None, t: Time = None) -> Tensor:
        if name not in self.noise_functions:
            return self.matrix_at(name, t, state.dtype)
        size = self.state_dim if name == "process_cov" else self.obs_dim
        cov = call_guarded(getattr(self, name), state, _for_each(state, action))
        cov = as_tensor(name, cov, state.dtype, state.device).to(state.dtype)
        cov = cov if cov.dim() else cov * identity(size, cov)
        leading = zip(cov.shape[-3::-1], state.shape[-2::-1], strict=False)
        if cov.shape[-2:] != (size, size) or cov.dim() > state.dim() + 1 or any(x not in (1, y) for x, y in leading):
            raise ValueError(
                f"{name} gave {tuple(cov.shape)} for the states {tuple(state.shape)}; it must give (..., {size}, "
                f"{size}), as torch.diag_embed makes of variances, and obs_dim sets the sensor's size"
            )
        return symmetrize(cov)

    def linearize_transition(self, belief: Belief, action: Tensor | None, t: Time) -> Linearization:
        value, slope, noise_cov = self._linearize("dynamics", belief, action, "process_cov", t)
        if self.discount < 1:
            noise_cov = torch.add(noise_cov, sandwich(slope, belief.cov), alpha=1 / self.discount - 1)
        return Linearization(value, slope, noise_cov)

    def linearize_emission(self, belief: Belief, action: Tensor | None, t: Time) -> Linearization:
        if self.observation is None:
            noise_cov = self.noise_at("obs_cov", belief.mean, action, t).to(belief.cov.dtype)
            return Linearization(belief.mean, identity(self.state_dim, noise_cov), noise_cov)
        return self._linearize("observation", belief, action, "obs_cov", t)

    def _linearize(self, name: str, belief: Belief, action: Tensor | None, noise: str, t: Time) -> Linearization:
        (mean, cov), rows, supplied = belief, self._rows(name), self._supplied(name)
        evaluate, noise_cov = partial(self.evaluate, name, action=action), self.noise_at(noise, mean, action, t)
        if self.sigma_points is not None:
            angles = self.angular_states if name == "dynamics" else self.angular_obs
            value, slope, missed = self.sigma_points.linearize(evaluate, belief, self.angular_states, angles)
            noise_cov = noise_cov + missed
        elif supplied is None:
            value, slope = jacobian(evaluate, mean, rows, name)
        else:
            value, slope = evaluate(mean), call_guarded(supplied, mean, _for_each(mean, action))
            if slope.shape[-2:] != (rows, self.state_dim):
                raise ValueError(
                    f"{name}_jacobian gave {tuple(slope.shape)}; it must give (..., {rows}, {self.state_dim})"
                )
        return Linearization(value.to(mean.dtype), slope.to(cov.dtype), noise_cov.to(cov.dtype))

    def _rows(self, name: str) -> int:
        return self.state_dim if name == "dynamics" else self.obs_dim

    def evaluate(self, name: str, state: Tensor, action: Tensor | None) -> Tensor:
        """The value of "dynamics" or "observation", which can change neither argument."""
        arguments = getattr(self, name), state, _for_each(state, action)
        if name in self._widened and state.dtype == torch.float64:
            with Widen():
                value = call_guarded(*arguments)
        else:
            value = call_guarded(*arguments)
        if not isinstance(value, Tensor):
            raise ValueError(f"{name} must return a tensor, not {type(value).__name__}")
        if value.shape != (*state.shape[:-1], self._rows(name)):
            raise self._not_row_by_row(name, f"gave {tuple(value.shape)} for {tuple(state.shape)}")
        return value if value.dtype == state.dtype else value.to(state.dtype)

    def _not_row_by_row(self, name: str, fault: str) -> ValueError:
        return ValueError(
            f"{name} must map (..., {self.state_dim}) to (..., {self._rows(name)}) row by row, but {fault}; "
            "index the state as state[..., i]"
        )

    def _functions(self) -> list[str]:
        return ["dynamics"] if self.observation is None else ["dynamics", "observation"]

    def _supplied(self, name: str) -> StateFunction | None:
        return getattr(self, f"{name}_jacobian") if self.sigma_points is None else None

    def check_functions(self, state: Tensor, action: Tensor | None) -> None:
        probes, action = probes_near(state), None if action is None else action.detach()
        vars(self).update(_widened=NonlinearSSM._widened, rounding=NonlinearSSM.rounding)
        for name in self._functions():
            if not is_ours(getattr(self, name)) or isinstance(getattr(self, name), torch.nn.Module):
                self._check_function(name, probes, action)
        for name in self.noise_functions:
            self.noise_at(name, probes, action)

    def _check_function(self, name: str, probes: Tensor, action: Tensor | None) -> None:
        evaluate, is_batched = partial(self.evaluate, name, action=action), self._supplied(name) is None
        probes = probes if is_batched else probes[-1]
        with torch.enable_grad(), Habits() as habits:
            first = evaluate(probes)
        if habits.narrows:
            self._widened |= {name}
            with torch.enable_grad(), Habits() as habits:
                first = evaluate(probes)
            if habits.narrows:
                self._widened, self.rounding = self._widened - {name}, self.rounding | {name}
        if not is_checking():
            return
        with torch.no_grad():
            if not is_batched or differ(first[2:], evaluate(probes[2:])):
                if differ(first, torch.stack([evaluate(probes) for _ in range(4)])):
                    raise ValueError(
                        f"{name} is random, but must give the mean; call .eval() on a network with dropout, "
                        "and describe noise by process_cov and obs_cov"
                    )
                if is_batched:
                    raise self._not_row_by_row(name, "mixes its rows, as batch normalisation does until .eval()")
        if is_batched and habits.cuts and self.sigma_points is None and name not in self.rounding:
            check_jacobian(name, evaluate, probes.double(), self._rows(name), habits.exits)

    def settings(self) -> tuple[object, ...]:
        present = (getattr(self, name) is None for name in ("dynamics_jacobian", "observation", "observation_jacobian"))
        return super().settings(), self.discount, self.sigma_points, *present

    def call_functions(self, state: Tensor, action: Tensor | None) -> list[Tensor]:
        values = []
        for name, noise in (("dynamics", "process_cov"), ("observation", "obs_cov")):
            if noise in self.noise_functions:
                values.append(self.noise_at(noise, state, action).flatten(-2))
            if (supplied := self._supplied(name)) is not None:
                values.append(call_guarded(supplied, state, _for_each(state, action)).flatten(-2).to(state.dtype))
            if getattr(self, name) is not None:
                values.append(state := self.evaluate(name, state, action))
        return values

    def takes_batches(self, states: Tensor, actions: Tensor | None) -> bool:
        if all(is_ours(getattr(self, name)) for name in (*self._functions(), *self.noise_functions)):
            return True
        return treats_steps_apart(lambda *step: join(self.call_functions(*step), -1), states, actions)


def _for_each(state: Tensor, action: Tensor | None) -> Tensor | None:
    return None if action is None else action.to(state.dtype).expand(*state.shape[:-1], -1)
