"""The linear systems of the offline experiments, and their simulated series."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple

import torch
from pydantic import Field, PositiveFloat, PositiveInt, model_validator
from torch import Tensor

from advssm_torch._support.options import Options
from advssm_torch.filters.layers import KalmanFilter
from advssm_torch.filters.rules import Update, UpdateRule, apply_rule, kalman_update
from advssm_torch.runner.limits import check_memory
from advssm_torch.runner.settings import Common
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import identity, symmetrize
from advssm_torch.ssm.linear import LinearGaussianSSM

_BYTES_A_STEP = 100  # of one series, at the least

Rows = list[list[float]]


class Simulation(NamedTuple):
    """One series for each of `episodes`."""

    model: LinearGaussianSSM
    states: Tensor
    obs: Tensor
    actions: Tensor


class _System(Options):
    steps: Annotated[int, Field(ge=2)]
    action_range: PositiveFloat  # actions are uniform between minus and plus this

    def matrices(self, count: int, generator: torch.Generator) -> dict[str, Any]:
        raise NotImplementedError

    def check_size(self, episodes: int, copies: int = 1, sizes: Mapping[str, int] | None = None) -> None:
        """Refuse series that cannot fit in memory, if each is held `copies` times the product of `sizes`."""
        check_memory(_BYTES_A_STEP * copies, {"episodes": episodes, "system.steps": self.steps, **(sizes or {})})

    def simulate(self, settings: Common, generator: torch.Generator | None = None) -> Simulation:
        """Draws are made on the CPU in float64, so every device and dtype gets the same series."""
        self.check_size(settings.episodes)
        generator = generator or settings.generator()
        model = LinearGaussianSSM(**self.matrices(settings.episodes, generator))
        uniform = torch.rand(settings.episodes, self.steps, model.action_dim, dtype=torch.float64, generator=generator)
        actions = (2 * uniform - 1) * self.action_range
        series = (*model.sample(self.steps, actions, generator=generator), actions)
        return Simulation(model.to(**settings.placement), *(part.to(**settings.placement) for part in series))


class FixedSystem(_System):
    """Given matrices."""

    transition: Rows
    control: Rows
    emission: Rows
    feedthrough: Rows | None
    process_cov: Rows
    obs_cov: Rows
    init_mean: list[float]
    init_cov: Rows | float

    def matrices(self, count: int, generator: torch.Generator) -> dict[str, Any]:
        return self.model_dump(exclude=set(_System.model_fields))


class RandomSystem(_System):
    """A system for each series, with independent normal entries."""

    dim: PositiveInt
    entry_var: PositiveFloat
    noise_floor: PositiveFloat  # added to the diagonal of W and V
    max_radius: PositiveFloat  # a transition with a larger spectral radius is scaled to `scaled_radius`
    scaled_radius: PositiveFloat
    init_var: PositiveFloat

    def check_size(self, episodes: int, copies: int = 1, sizes: Mapping[str, int] | None = None) -> None:
        # Every series has covariances of its own, so memory grows as dim².
        super().check_size(episodes, copies * max(1, self.dim // 4), {"system.dim": self.dim, **(sizes or {})})

    def matrices(self, count: int, generator: torch.Generator) -> dict[str, Any]:
        raw = self.entry_var**0.5 * torch.randn(6, count, self.dim, self.dim, dtype=torch.float64, generator=generator)
        radius = torch.linalg.eigvals(raw[0]).abs().amax(-1)[:, None, None]
        values, vectors = torch.linalg.eigh(symmetrize(raw[4:]))
        covs = vectors * values.clamp_min(0).unsqueeze(-2) @ vectors.mT + self.noise_floor * identity(self.dim, raw)
        return {
            "transition": torch.where(radius > self.max_radius, raw[0] * self.scaled_radius / radius, raw[0]),
            **dict(
                zip(("control", "emission", "feedthrough", "process_cov", "obs_cov"), [*raw[1:4], *covs], strict=True)
            ),
            "init_mean": torch.randn(count, self.dim, dtype=torch.float64, generator=generator),
            "init_cov": self.init_var,
        }


class FixedSettings(Common):
    system: FixedSystem


class PlanarSettings(FixedSettings):
    """For experiments that draw the plane."""

    @model_validator(mode="after")
    def _is_planar(self) -> "PlanarSettings":
        if len(self.system.transition) != 2 or len(self.system.emission) != 2:
            raise ValueError("this experiment needs a system with two state entries and two observed ones")
        return self


class RandomSettings(Common):
    system: RandomSystem


Attack = Callable[[Prediction, Tensor], Tensor]


def filter_both_ways(data: Simulation, t: int, attack: Attack, rule: UpdateRule, protocol: str) -> list[Update]:
    """Filter each series twice, on a new first axis: clean, and with step `t` attacked as it arrives.

    A blind rule runs at every step. An informed one runs at step `t` alone, in the clean copy too.
    """
    layer, updates = KalmanFilter(data.model), []
    belief = layer.prior()
    for step, (obs, action) in enumerate(zip(data.obs.unbind(-2), data.actions.unbind(-2), strict=True)):
        prediction = layer.predict(belief, action)
        received = torch.stack([obs, attack(prediction, obs)]) if step == t else obs
        update = apply_rule(rule if protocol == "blind" or step == t else kalman_update, prediction, received)
        belief = update.belief
        updates.append(update._replace(mean=update.mean.expand(2, *obs.shape[:-1], -1)))
    return updates


def host(values: Tensor) -> Any:
    """As a NumPy array, for tables."""
    return values.detach().cpu().numpy()
