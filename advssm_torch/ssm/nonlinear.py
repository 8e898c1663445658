"""A state-space model given by differentiable functions."""

from collections.abc import Callable

import torch
from torch import Tensor

from advssm_torch.ssm.autodiff import jacobian
from advssm_torch.ssm.belief import Belief, Linearization
from advssm_torch.ssm.checks import TensorLike, check_number
from advssm_torch.ssm.linalg import identity, sandwich
from advssm_torch.ssm.model import Matrix, StateSpaceModel

StateFunction = Callable[[Tensor, Tensor], Tensor]


class NonlinearSSM(StateSpaceModel):
    """s[t] = dynamics(s[t−1], a[t]) + noise, and o[t] = observation(s[t], a[t]) + noise.

    Functions take `state` (..., ds) and `action` (..., da), or None when there are no actions, and treat leading axes
    as a batch. They may be modules with parameters. Without `observation` the state itself is observed. Jacobians come
    from autograd unless they are supplied. The predicted covariance is A P Aᵀ / `discount` + `process_cov`.
    """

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

    def linearize_transition(self, belief: Belief, action: Tensor | None, t: int | None) -> Linearization:
        value, slope = self._expand("dynamics", self.state_dim, belief, action)
        noise_cov = self.matrix_at("process_cov", t, belief.cov.dtype)
        if self.discount < 1:
            noise_cov = torch.add(noise_cov, sandwich(slope, belief.cov), alpha=1 / self.discount - 1)
        return Linearization(value, slope, noise_cov)

    def linearize_emission(self, belief: Belief, action: Tensor | None, t: int | None) -> Linearization:
        noise_cov = self.matrix_at("obs_cov", t, belief.cov.dtype)
        if self.observation is None:
            return Linearization(belief.mean, identity(self.state_dim, noise_cov), noise_cov)
        return Linearization(*self._expand("observation", self.obs_dim, belief, action), noise_cov)

    def _expand(self, name: str, rows: int, belief: Belief, action: Tensor | None) -> tuple[Tensor, Tensor]:
        """The value and Jacobian of the named function at the belief's mean."""
        function, supplied = getattr(self, name), getattr(self, f"{name}_jacobian")

        def evaluate(state: Tensor) -> Tensor:
            return function(state, None if action is None else action.expand(*state.shape[:-1], -1))

        if supplied is None:
            value, slope = jacobian(evaluate, belief.mean, rows, name)
        else:
            value, slope = evaluate(belief.mean), supplied(belief.mean, action)
        if value.shape[-1:] != (rows,) or slope.shape[-2:] != (rows, self.state_dim):
            raise ValueError(
                f"{name} and its Jacobian have shapes {tuple(value.shape)} and {tuple(slope.shape)}; "
                f"expected (..., {rows}) and (..., {rows}, {self.state_dim})"
            )
        return value.to(belief.mean.dtype), slope.to(belief.cov.dtype)
