"""The Gaussian belief, and the two halves of a Kalman step."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from advssm_torch._native import Kernel
from advssm_torch.ssm.angles import Angles, wrap
from advssm_torch.ssm.linalg import Root, identity, matmul, matvec, restrict, root, sandwich, symmetrize
from advssm_torch.ssm.memory import CarriesMemory

T = TypeVar("T")

_CORRECT = Kernel("steps.correct", "nn,mn,mm->mm,mm,nm,nn")
ROW_AXES = (1, 2, 1, 2, 2, 1, 2, 2)  # of a row of each of `Prediction.tensors`


class _Moments(NamedTuple):
    mean: Tensor  # (..., ds)
    cov: Tensor  # (..., ds, ds)


class Belief(CarriesMemory, _Moments):
    """A Gaussian over the latent state, which unpacks as `mean, cov`. A filter's `step` takes one and gives the next.

    Args:
        mean: (..., ds).
        cov: (..., ds, ds).
        memory: (..., size), what the filter's rule remembers.

    Example:
        >>> mean, cov = adv.Belief(torch.zeros(2), torch.eye(2))
    """

    rounding: Tensor | None = None  # what `mean` lost when `step` gave it a narrow dtype; the next step adds it back

    def __new__(cls, mean: Tensor, cov: Tensor, memory: Tensor | None = None) -> Self:
        return super().__new__(cls, mean, cov)._with_memory(memory)

    def clone(self) -> "Belief":
        return Belief(self.mean.clone(), self.cov.clone(), None if self.memory is None else self.memory.clone())

    def to(self, dtype: torch.dtype) -> "Belief":
        return Belief(self.mean.to(dtype), self.cov.to(dtype), None if self.memory is None else self.memory.to(dtype))


class Linearization(NamedTuple):
    """A noisy map near one point. `value` has the dtype of the belief's mean, the others that of its covariance."""

    value: Tensor  # (..., m)
    jacobian: Tensor  # (..., m, ds)
    noise_cov: Tensor  # (..., m, m)


class Correction(NamedTuple):
    """The part of a Kalman update that does not depend on the observed value."""

    root: Root  # of the innovation's covariance
    gain: Tensor  # (..., ds, do)
    cov: Tensor  # (..., ds, ds), after the update


def predict(belief: Belief, transition: Linearization) -> Belief:
    """Push a belief one step through the dynamics."""
    return Belief(transition.value, sandwich(transition.jacobian, belief.cov, transition.noise_cov), belief.memory)


def correct(cov: Tensor, emission: Tensor, noise_cov: Tensor, factorize: Callable[[Tensor], Root] = root) -> Correction:
    """Condition a covariance on one observation. Entries with zero rows in `emission` and `noise_cov` are skipped."""
    if (found := _CORRECT(cov, emission, noise_cov)) is not None:
        return Correction(Root(*found[:2]), *found[2:])
    cross = matmul(emission, cov)
    innovation = factorize(matmul(cross, emission.mT, noise_cov))
    gain = matmul(matmul(innovation.whitener, cross).mT, innovation.whitener)
    # Joseph's form: a sum of semidefinite terms, where the textbook difference cancels under a wide prior.
    kept = identity(cov.shape[-1], cov) - matmul(gain, emission)
    return Correction(innovation, gain, symmetrize(sandwich(kept, cov, sandwich(gain, noise_cov))))


@dataclass(frozen=True, eq=False)
class Prediction:
    """All that a filter knows just before an observation arrives, and all that an update rule may see.

    A filter's `predict` gives one.

    Shape:
        `mean` (..., ds) and `cov` (..., ds, ds) describe the state, and `obs_mean` (..., do) and `obs_cov` the
        observation. The sensor has the Jacobian `emission` (..., do, ds), and the noise `noise_cov` (..., do, do).
        Along with a rule's `memory` come the Jacobian `transition` (..., ds, ds) and the noise `process_cov` of the
        step just made, by which the rule can move what it remembers. Without a memory they are None.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=1, obs_cov=2, init_mean=0, init_cov=1)
        >>> prediction = adv.KalmanFilter(model).predict(model.prior())
        >>> obs = torch.tensor([6.0], dtype=torch.float64)
        >>> prediction.whiten(obs).item(), prediction.posterior(obs).mean.item()
        (3.0, 3.0)
    """

    mean: Tensor  # (..., ds)
    cov: Tensor  # (..., ds, ds)
    obs_mean: Tensor  # (..., do)
    emission: Tensor  # (..., do, ds)
    noise_cov: Tensor  # (..., do, do), the sensor's
    memory: Tensor | None = None  # (..., size): what the rule's last update returned; rules read it by `recall`
    angular_states: Angles = ()
    angular_obs: Angles = ()
    transition: Tensor | None = field(default=None, kw_only=True)  # (..., ds, ds)
    process_cov: Tensor | None = field(default=None, kw_only=True)  # (..., ds, ds)
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    _own_correction: Correction | None = field(default=None, init=False, repr=False)  # of a clone

    @property
    def belief(self) -> Belief:
        return Belief(self.mean, self.cov, self.memory)

    @property
    def tensors(self) -> tuple[Any, ...]:
        sensor = self.obs_mean, self.emission, self.noise_cov
        return self.mean, self.cov, *sensor, self.memory, self.transition, self.process_cov

    def with_tensors(self, tensors: Sequence[Any]) -> "Prediction":
        """Another prediction of the same model."""
        parts: tuple[Any, ...] = (*tensors[:6], self.angular_states, self.angular_obs)
        return Prediction(*parts, **dict(zip(("transition", "process_cov"), tensors[6:], strict=False)))

    @property
    def obs_cov(self) -> Tensor:
        """(..., do, do): the covariance of the observation, and so of the innovation."""
        return symmetrize(sandwich(self.emission, self.cov, self.noise_cov))

    def recall(self, size: int) -> Tensor:
        """The rule's memory (..., size), which is zero before its first update."""
        if self.memory is None:
            return self.mean.new_zeros(*self.mean.shape[:-1], size)
        if self.memory.shape[-1] != size:
            raise ValueError(f"the belief carries a memory of {self.memory.shape[-1]} entries, but the rule has {size}")
        return self.memory

    @property
    def correction(self) -> Correction:
        """The nominal gain, posterior covariance and root of the innovation's covariance."""
        if self._own_correction is not None:
            return self._own_correction
        return self.once("correction", lambda known: correct(known.cov, known.emission, known.noise_cov))

    def innovation(self, obs: Tensor) -> Tensor:
        """The observation less its prediction, by the short way round for angles."""
        return wrap(obs - self.obs_mean, self.angular_obs)

    def whiten(self, obs: Tensor) -> Tensor:
        """The innovation in units where it is standard normal; its length is the Mahalanobis distance."""
        return matvec(self.correction.root.whitener, self.innovation(obs))

    def posterior(self, obs: Tensor) -> Belief:
        """The nominal Kalman update."""
        correction = self.correction
        return Belief(self.mean + matvec(correction.gain, self.innovation(obs)), correction.cov)

    def once(self, key: Hashable, compute: Callable[["Prediction"], T]) -> T:
        """Compute something that depends on this prediction alone, once, however many observations are tried on it."""
        # A result that an attack computed without gradients must not be handed to a caller who needs them.
        key = (key, self._tracked())
        if key not in self._memo:
            self._memo[key] = compute(self)
        return self._memo[key]

    def _tracked(self) -> bool:
        return torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in self.tensors)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Prediction":
        return self.with_tensors([part if part is None else function(part) for part in self.tensors])

    def clone(self) -> "Prediction":
        """A copy that is safe to write to, and still shares the results of `once`."""
        (factor, whitener), gain, cov = self.correction
        own = Correction(Root(factor.clone(), whitener.clone()), gain.clone(), cov.clone())
        copy = self._map(Tensor.clone)
        vars(copy).update(_memo=self._memo, _own_correction=own)
        return copy

    def to(self, dtype: torch.dtype, *, copy: bool = False) -> "Prediction":
        return self._map(lambda part: part.to(dtype, copy=copy) if part.is_floating_point() else part)

    def detach(self) -> "Prediction":
        return self._map(Tensor.detach)

    def restricted(self, observed: Tensor) -> "Prediction":
        """The prediction for a sensor that delivers only the entries marked in `observed` (..., do)."""
        obs_mean = torch.where(observed | self.obs_mean.isfinite(), self.obs_mean, 0.0)
        emission = torch.where(observed.unsqueeze(-1), self.emission, 0.0)
        return replace(self, obs_mean=obs_mean, emission=emission, noise_cov=restrict(self.noise_cov, observed))

    def select(self, rows: Tensor | slice) -> "Prediction":
        """Some rows of a prediction with one leading axis."""
        parts = zip(self.tensors, ROW_AXES, strict=True)
        return self.with_tensors([x[rows] if x is not None and x.dim() > axes else x for x, axes in parts])
