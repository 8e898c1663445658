"""The linear Gaussian state-space model."""

from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import TensorLike, as_tensor, check_count, check_finite, common_batch
from advssm_torch.ssm.belief import Belief, Linearization
from advssm_torch.ssm.linalg import matvec, root
from advssm_torch.ssm.model import Matrix, StateSpaceModel, Time, is_function
from advssm_torch.ssm.scan import affine_states


class Sample(NamedTuple):
    """A simulated series."""

    states: Tensor  # (..., T, ds)
    obs: Tensor  # (..., T, do)


class LinearGaussianSSM(StateSpaceModel):
    """The linear model s[t] = A s[t−1] + B a[t] + N(0, W) and o[t] = F s[t] + G a[t] + N(0, V).

    A number stands for that multiple of the identity. Leading axes give one model to each series, and `TimeVarying` one
    matrix to each step. An `nn.Parameter` or a `LearnedCovariance` is learned. Any other tensor is a buffer, to which
    gradients still flow.

    Args:
        transition: A, (..., ds, ds).
        emission: F, (..., do, ds).
        process_cov: W, (..., ds, ds).
        obs_cov: V, (..., do, do).
        init_mean: the mean (..., ds) of the state one step before the first observation.
        init_cov: its covariance, (..., ds, ds).
        control: B, (..., ds, da).
        feedthrough: G, (..., do, da).

    Raises:
        ValueError: for shapes that disagree, mixed devices, infinite entries, or an indefinite covariance.

    Example:
        >>> model = adv.LinearGaussianSSM(
        ...     transition=[[1, 1], [0, 1]], emission=[[1, 0]], process_cov=0.01, obs_cov=0.5, init_mean=0, init_cov=1
        ... )
        >>> model.sample(50, batch_shape=(8,)).obs.shape
        torch.Size([8, 50, 1])
    """

    def __init__(
        self,
        *,
        transition: Matrix,
        emission: Matrix,
        process_cov: Matrix,
        obs_cov: Matrix,
        init_mean: TensorLike,
        init_cov: Matrix,
        control: Matrix | None = None,
        feedthrough: Matrix | None = None,
    ) -> None:
        for name, noise in (("process_cov", process_cov), ("obs_cov", obs_cov)):
            if is_function(noise):
                raise ValueError(f"{name} is a function, which makes the model nonlinear; use NonlinearSSM")
        super().__init__(
            {
                "transition": transition,
                "emission": emission,
                "process_cov": process_cov,
                "obs_cov": obs_cov,
                "init_mean": init_mean,
                "init_cov": init_cov,
                "control": control,
                "feedthrough": feedthrough,
            }
        )

    def add_actions(self, name: str, value: Tensor, actions: Tensor | None) -> Tensor:
        """Add to `value` (..., T, n) the effect of `actions` through "control" or "feedthrough"."""
        if actions is None or getattr(self, name) is None:
            return value
        return value + matvec(self.series(name, value.dtype), actions.to(value.dtype))

    def check_actions(self, actions: Tensor | None) -> None:
        if actions is None:
            return
        if self.control is None and self.feedthrough is None:
            raise ValueError("actions were passed, but the model has neither control nor feedthrough")
        if actions.shape[-1] != self.action_dim:
            raise ValueError(
                f"actions has {actions.shape[-1]} columns but control and feedthrough take {self.action_dim}"
            )

    def linearize_transition(self, belief: Belief, action: Tensor | None, t: Time) -> Linearization:
        return self._affine(belief, action, t, "transition", "control", "process_cov")

    def linearize_emission(self, belief: Belief, action: Tensor | None, t: Time) -> Linearization:
        return self._affine(belief, action, t, "emission", "feedthrough", "obs_cov")

    def _affine(
        self, belief: Belief, action: Tensor | None, t: Time, of_state: str, of_action: str, noise: str
    ) -> Linearization:
        jacobian = self.matrix_at(of_state, t, belief.cov.dtype)
        value = matvec(jacobian.to(belief.mean.dtype), belief.mean)
        if action is not None and getattr(self, of_action) is not None:
            value = value + matvec(self.matrix_at(of_action, t, value.dtype), action)
        return Linearization(value, jacobian, self.matrix_at(noise, t, belief.cov.dtype))

    def sample(
        self,
        steps: int,
        actions: TensorLike | None = None,
        *,
        batch_shape: tuple[int, ...] = (),
        generator: torch.Generator | None = None,
    ) -> Sample:
        """Simulate `steps` steps. `batch_shape` broadcasts with the leading axes of the model and of `actions`."""
        dtype, device = self.dtype, self.device
        if self.steps not in (None, check_count("steps", steps)):
            raise ValueError(f"steps is {steps} but the model's TimeVarying matrices have {self.steps}")
        for name in self.padded:
            check_finite(name, self.given(name))
        inputs = None if actions is None else as_tensor("actions", actions, dtype, device)
        if inputs is not None:
            if inputs.dim() < 2 or inputs.shape[-2] != steps:
                raise ValueError(f"actions has shape {tuple(inputs.shape)}; pass it as (..., {steps}, da)")
            check_finite("actions", inputs)
            self.check_actions(inputs)
        leading = () if inputs is None else inputs.shape[:-2]
        batch = common_batch({"batch_shape": batch_shape, "the model": self.batch_shape, "actions": leading})

        def noise(name: str, length: int) -> Tensor:
            factor = root(self.series(name, torch.float64)).factor.to(dtype)
            draws = torch.randn(*batch, length, factor.shape[-1], dtype=dtype, device=device, generator=generator)
            return matvec(factor, draws)

        start = self.matrix("init_mean", dtype).unsqueeze(-2) + noise("init_cov", 1)
        shocks = self.add_actions("control", noise("process_cov", steps), inputs)
        states = affine_states(self.series("transition", dtype), shocks[..., None], start[..., None])[..., 1:, :, 0]
        obs = matvec(self.series("emission", dtype), states) + noise("obs_cov", steps)
        return Sample(states, self.add_actions("feedthrough", obs, inputs))
