"""The recurrent network that a rule.pt of format 1 holds. Nothing trains one any more."""

import math
from typing import Any, Self

import torch
from pydantic import PositiveFloat, model_validator
from torch import Tensor, nn
from torch.nn.functional import linear

from advssm_torch.defenses.clipping import largest_gain, whitened_gain
from advssm_torch.defenses.trained import Size, TrainedFor, TrainedRule
from advssm_torch.filters.rules import Update
from advssm_torch.ssm.angles import on_circles, read_angles
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.linalg import clip_length, diagonal, matvec, sandwich

_OUTLIER = 6.0  # the network sees no longer innovation, since it has never been trained on one
_FAR_STATE = 4.0  # nor a state more standard deviations from the usual one
_CORRECTION = 2.0  # the largest, in each whitened entry


class RuleFacts(TrainedFor):
    """The shape of a learned rule, and what it was trained for."""

    memory: Size
    hidden: Size
    # How it reads the predicted state, as `on_circles` gives it. Without a centre, it does not.
    angles: tuple[int, ...] = ()
    state_center: list[float] = []
    state_scale: list[PositiveFloat] = []

    @model_validator(mode="after")
    def _fits_the_state(self) -> Self:
        read_angles("angles", self.angles, self.state_dim)
        if {len(self.state_center), len(self.state_scale)} not in ({0}, {self.state_dim + len(self.angles)}):
            raise ValueError("state_center and state_scale do not fit the state")
        return self


class LearnedRule(TrainedRule):
    """Moves the mean by K C ψ, where the nominal update has the whitened innovation z in place of ψ, and S = C Cᵀ.

    The network reads z, the predicted state, how certain that is, and its own memory. It weighs z, adds a correction,
    and clips the result to length `facts.limit`, so no observation moves the mean further than `bound(prediction)`.
    The covariance gets the nominal update. `suspicion` is how far the weight is below one.
    """

    facts: RuleFacts
    _state_center: Tensor
    _state_scale: Tensor

    def __init__(self, facts: RuleFacts) -> None:
        super().__init__()
        self.facts = facts
        width = 2 * facts.obs_dim + 1 + facts.memory + len(facts.state_center)
        options = dict[str, Any](dtype=torch.float32, device="cpu")
        self._outputs = (1, facts.obs_dim, facts.memory, facts.memory)  # weight, correction, gate, candidate memory
        shapes = ((facts.hidden, width), (facts.hidden, facts.hidden), (sum(self._outputs), facts.hidden))
        self.weights = nn.ParameterList(torch.zeros(shape, **options) for shape in shapes)
        self.biases = nn.ParameterList(torch.zeros(rows, **options) for rows, _ in shapes)
        for name in ("state_center", "state_scale"):
            self.register_buffer(f"_{name}", torch.tensor(getattr(facts, name), **options), persistent=False)
        self.mixing = nn.Parameter(torch.eye(facts.obs_dim, **options))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self.facts, name)!r}" for name in ("task", "memory", "hidden", "limit"))

    @in_plain_mode
    def forward(self, prediction: Prediction, obs: Tensor) -> Update:
        self._check_sizes(prediction, obs)
        known = prediction.mean, prediction.once("uncertainty", _uncertainty), prediction.recall(self.facts.memory)
        response, weight, memory = self._respond(prediction.whiten(obs), *known)
        mean = prediction.mean + matvec(whitened_gain(prediction), response)
        return Update(mean, prediction.correction.cov, (1 - weight[..., 0]).clamp_min(0), memory)

    def _respond(
        self, whitened: Tensor, state: Tensor, uncertainty: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """ψ, the weight given to z, and the next memory, in the dtype of `whitened`. The network works in its own."""
        size, dtype, batch = whitened.shape[-1], whitened.dtype, whitened.shape[:-1]
        seen = clip_length(whitened, _OUTLIER * math.sqrt(size) / 2)
        inputs = [seen, seen.square().mean(-1, keepdim=True) - 1, uncertainty, 2 * memory]
        if self.facts.state_center:
            state = (on_circles(state, self.facts.angles) - self._state_center) / self._state_scale
            inputs.append(state.clamp(-_FAR_STATE, _FAR_STATE))
        hidden = torch.cat([part.to(self.mixing.dtype).expand(*batch, -1) for part in inputs], -1)
        for index, (matrix, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = linear(hidden.relu_() if index else hidden, matrix, bias)
        trust, correction, gate, candidate = hidden.tanh().to(dtype).split(self._outputs, -1)
        response = torch.addcmul(_CORRECTION * correction, 1 + trust, linear(seen, self.mixing.to(dtype)))
        memory = torch.lerp(memory.to(dtype), candidate, 0.5 + 0.5 * gate)
        return clip_length(response, self.facts.limit), 1 + trust, memory

    def bound(self, prediction: Prediction) -> Tensor:
        """(...): no observation moves the mean further than this."""
        return self.facts.limit * largest_gain(prediction)

    def stored(self) -> dict[str, Any]:
        """Numbers, text and tensors alone, for `torch.save`."""
        weights = {name: value.cpu() for name, value in self.state_dict().items()}
        return {"format_version": 1, **self.facts.model_dump(), "weights": weights}


def _uncertainty(prediction: Prediction) -> Tensor:
    """(..., do): for each whitened entry, twice the root of the share of its variance that comes from the state."""
    seen = prediction.correction.root.whitener @ prediction.emission
    return 2 * (diagonal(sandwich(seen, prediction.cov)) + 1e-6).sqrt()
