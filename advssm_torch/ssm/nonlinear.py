"""A state-space model given by functions."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike, check_number
from advssm_torch.ssm.angles import read_angles
from advssm_torch.ssm.autodiff import jacobian
from advssm_torch.ssm.belief import Belief, Linearization
from advssm_torch.ssm.calls import call_guarded
from advssm_torch.ssm.linalg import identity, sandwich
from advssm_torch.ssm.model import Matrix, StateSpaceModel, Time
from advssm_torch.ssm.unscented import SigmaPoints

StateFunction = Callable[[Tensor, Tensor], Tensor]

_PROBES = 7


class NonlinearSSM(StateSpaceModel):
    """s[t] = dynamics(s[t−1], a[t]) + noise, and o[t] = observation(s[t], a[t]) + noise.

    Functions take `state` (..., ds) and `action` (..., da), or None when there are no actions, and treat leading axes
    as a batch. They may be modules with parameters. Without `observation` the state itself is observed. Jacobians come
    from autograd unless they are supplied. The predicted covariance is A P Aᵀ / `discount` + `process_cov`.

    `angular_states` and `angular_obs` list the entries that are angles in radians. Without `observation`, either
    implies the other.
    """

    sigma_points: SigmaPoints | None = None  # set by `unscented`

    def __init__(
        self,
        *,
        dynamics: StateFunction,
        obs_cov: Matrix,
        init_mean: TensorLike,
        init_cov: Matrix,
        process_cov: Matrix = 0.0,
        discount: float = 1.0,
        observation: StateFunction | None = None,
        dynamics_jacobian: StateFunction | None = None,
        observation_jacobian: StateFunction | None = None,
        obs_dim: int | None = None,
        angular_states: Sequence[int] = (),
        angular_obs: Sequence[int] = (),
    ) -> None:
        given = {"init_mean": init_mean, "init_cov": init_cov, "process_cov": process_cov, "obs_cov": obs_cov}
        super().__init__({**given}, obs_dim)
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
        twin = copy.copy(self)
        twin.sigma_points = SigmaPoints(self.state_dim, alpha, beta, kappa)
        return twin

    def linearize_transition(self, belief: Belief, action: Tensor | None, t: Time) -> Linearization:
        value, slope, noise_cov = self._linearize("dynamics", belief, action, "process_cov", t)
        if self.discount < 1:
            noise_cov = torch.add(noise_cov, sandwich(slope, belief.cov), alpha=1 / self.discount - 1)
        return Linearization(value, slope, noise_cov)

    def linearize_emission(self, belief: Belief, action: Tensor | None, t: Time) -> Linearization:
        if self.observation is None:
            noise_cov = self.matrix_at("obs_cov", t, belief.cov.dtype)
            return Linearization(belief.mean, identity(self.state_dim, noise_cov), noise_cov)
        return self._linearize("observation", belief, action, "obs_cov", t)

    def _linearize(self, name: str, belief: Belief, action: Tensor | None, noise: str, t: Time) -> Linearization:
        (mean, cov), rows, supplied = belief, self._rows(name), self._supplied(name)
        evaluate, noise_cov = partial(self.evaluate, name, action=action), self.matrix_at(noise, t, cov.dtype)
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
        return Linearization(value.to(mean.dtype), slope.to(cov.dtype), noise_cov)

    def _rows(self, name: str) -> int:
        return self.state_dim if name == "dynamics" else self.obs_dim

    def evaluate(self, name: str, state: Tensor, action: Tensor | None) -> Tensor:
        """The value of "dynamics" or "observation", which can change neither argument."""
        value = call_guarded(getattr(self, name), state, _for_each(state, action))
        if not isinstance(value, Tensor):
            raise ValueError(f"{name} must return a tensor, not {type(value).__name__}")
        if value.shape != (*state.shape[:-1], self._rows(name)):
            raise self._not_row_by_row(name, f"gave {tuple(value.shape)} for {tuple(state.shape)}")
        return value.to(state.dtype)

    def _not_row_by_row(self, name: str, fault: str) -> ValueError:
        return ValueError(
            f"{name} must map (..., {self.state_dim}) to (..., {self._rows(name)}) row by row, but {fault}; "
            "index the state as state[..., i]"
        )

    def _functions(self) -> list[str]:
        return ["dynamics"] if self.observation is None else ["dynamics", "observation"]

    def _supplied(self, name: str) -> StateFunction | None:
        return getattr(self, f"{name}_jacobian") if self.sigma_points is None else None

    @torch.no_grad()
    def check_functions(self, state: Tensor, action: Tensor | None) -> None:
        probes = _probes(state)
        for name in self._functions():
            evaluate = partial(self.evaluate, name, action=action)
            if self._supplied(name) is None:
                first, again = evaluate(probes), evaluate(probes)
            else:
                first, again = (torch.stack([evaluate(probe) for probe in probes]) for _ in range(2))
            if _differ(first, again):
                raise ValueError(
                    f"{name} is random, but must give the mean; call .eval() on a network with dropout, "
                    "and describe noise by process_cov and obs_cov"
                )
            if self._supplied(name) is None and _differ(first[2:], evaluate(probes[2:])):
                raise self._not_row_by_row(name, "mixes its rows, as batch normalisation does until .eval()")

    @torch.no_grad()
    def takes_batches(self, state: Tensor, action: Tensor | None) -> bool:
        probes = _probes(state)
        for name in self._functions():
            if (supplied := self._supplied(name)) is not None:
                for function, axes in ((getattr(self, name), 1), (supplied, 2)):
                    alone = call_guarded(function, probes[-1], _for_each(state, action))
                    try:
                        together = call_guarded(function, probes, _for_each(probes, action))
                        if _differ(alone, together.expand(*probes.shape[:-1], *alone.shape[-axes:])[-1]):
                            return False
                    except (IndexError, RuntimeError, TypeError, ValueError):
                        return False
        return True


def _probes(state: Tensor) -> Tensor:
    """A few distinct states near this one, on a new first axis."""
    nudges = torch.arange(_PROBES, dtype=state.dtype, device=state.device).reshape(-1, *(1,) * state.dim())
    return state.detach() + 1e-3 * nudges * (1 + state.detach().abs())


def _for_each(state: Tensor, action: Tensor | None) -> Tensor | None:
    return None if action is None else action.to(state.dtype).expand(*state.shape[:-1], -1)


def _differ(first: Tensor, second: Tensor) -> bool:
    return bool((first - second).abs().amax() > 1e-4 * first.abs().amax())
