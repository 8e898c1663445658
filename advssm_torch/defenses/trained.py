"""What every rule that was trained for one task knows of that task."""

import math
import warnings
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat
from torch import Tensor, nn

from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.linalg import diagonal

Size = Annotated[int, Field(ge=1, le=4096)]


class TrainedFor(BaseModel):
    """The task, the sensor and the attack of a rule's training."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    task: str
    state_dim: Size
    obs_dim: Size
    noise_std: list[float]  # of the sensor
    probability: float  # of the attack
    coverage: float  # 1 for any reading
    limit: PositiveFloat  # the longest whitened step of the estimate


class TrainedRule(nn.Module):
    """An update rule that refuses to work where its training does not apply."""

    facts: TrainedFor

    def bound(self, prediction: Prediction) -> Tensor:
        """(...): no observation moves the mean further than this."""
        raise NotImplementedError

    def _check_sizes(self, prediction: Prediction, obs: Tensor) -> None:
        facts, sizes = self.facts, (prediction.mean.shape[-1], obs.shape[-1])
        if sizes != (facts.state_dim, facts.obs_dim):
            raise ValueError(
                f"the rule was trained for {facts.task}, with {facts.state_dim} state entries and {facts.obs_dim} "
                f"observed ones, but this filter has {sizes[0]} and {sizes[1]}"
            )

    def check_task(self, name: str, noise_cov: Tensor) -> None:
        """Raise ValueError for another task than the rule's own. Warn of another sensor noise."""
        if name != self.facts.task:
            raise ValueError(f"the rule was trained for {self.facts.task}, not {name}; train one by experiment=harden")
        noise = diagonal(noise_cov).sqrt().tolist()
        if not all(math.isclose(*pair, rel_tol=0.01) for pair in zip(noise, self.facts.noise_std, strict=False)):
            shown = [", ".join(f"{level:.3g}" for level in levels) for levels in (self.facts.noise_std, noise)]
            warnings.warn(f"the rule was trained for the sensor noise [{shown[0]}], not [{shown[1]}]", stacklevel=1)
