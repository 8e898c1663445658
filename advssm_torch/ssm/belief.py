"""The Gaussian belief, and the two halves of a Kalman step."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from advssm_torch.ssm.layout import matmul
from advssm_torch.ssm.linalg import Root, identity, matvec, restrict, root, sandwich, symmetrize

T = TypeVar("T")


class Belief(NamedTuple):
    """A Gaussian over the latent state."""

    mean: Tensor  # (..., ds)
    cov: Tensor  # (..., ds, ds)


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
    return Belief(transition.value, sandwich(transition.jacobian, belief.cov, transition.noise_cov))


def correct(cov: Tensor, emission: Tensor, noise_cov: Tensor, factorize: Callable[[Tensor], Root] = root) -> Correction:
    """Condition a covariance on one observation. Entries with zero rows in `emission` and `noise_cov` are skipped."""
    cross = matmul(emission, cov)
    innovation = factorize(matmul(cross, emission.mT, noise_cov))
    gain = matmul(matmul(innovation.whitener, cross).mT, innovation.whitener)
    # Joseph's form: a sum of semidefinite terms, where the textbook difference cancels under a wide prior.
    kept = identity(cov.shape[-1], cov) - matmul(gain, emission)
    return Correction(innovation, gain, symmetrize(sandwich(kept, cov, sandwich(gain, noise_cov))))


@dataclass(frozen=True, eq=False)
class Prediction:
    """All that a filter knows just before an observation arrives, and all that an update rule may see."""

    mean: Tensor  # (..., ds)
    cov: Tensor  # (..., ds, ds)
    obs_mean: Tensor  # (..., do)
    emission: Tensor  # (..., do, ds)
    noise_cov: Tensor  # (..., do, do), the sensor's
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def belief(self) -> Belief:
        return Belief(self.mean, self.cov)

    @property
    def correction(self) -> Correction:
        """The nominal gain, posterior covariance and root of the innovation's covariance."""
        return self.once("correction", lambda known: correct(known.cov, known.emission, known.noise_cov))

    def whiten(self, obs: Tensor) -> Tensor:
        """The innovation in units where it is standard normal; its length is the Mahalanobis distance."""
        return matvec(self.correction.root.whitener.to(obs.dtype), obs - self.obs_mean)

    def posterior(self, obs: Tensor) -> Belief:
        """The nominal Kalman update."""
        gain = self.correction.gain.to(obs.dtype)
        return Belief(self.mean + matvec(gain, obs - self.obs_mean), self.correction.cov)

    def once(self, key: Hashable, compute: Callable[["Prediction"], T]) -> T:
        """Compute something that depends on this prediction alone, once, however many observations are tried on it."""
        # A result that an attack computed without gradients must not be handed to a caller who needs them.
        tracked = torch.is_grad_enabled() and any(
            x.requires_grad for x in (*self.belief, self.emission, self.noise_cov)
        )
        key = (key, tracked)
        if key not in self._memo:
            self._memo[key] = compute(self)
        return self._memo[key]

    def detach(self) -> "Prediction":
        parts = (self.mean, self.cov, self.obs_mean, self.emission, self.noise_cov)
        return Prediction(*(part.detach() for part in parts))

    def restricted(self, observed: Tensor) -> "Prediction":
        """The prediction for a sensor that delivers only the entries marked in `observed` (..., do)."""
        emission = self.emission * observed.unsqueeze(-1)
        return replace(self, emission=emission, noise_cov=restrict(self.noise_cov, observed))

    def select(self, rows: Tensor) -> "Prediction":
        """Some rows of a prediction with one leading axis."""
        cov, emission, noise_cov = (m[rows] if m.dim() > 2 else m for m in (self.cov, self.emission, self.noise_cov))
        return Prediction(self.mean[rows], cov, self.obs_mean[rows], emission, noise_cov)
