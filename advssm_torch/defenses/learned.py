"""A small recurrent network as an update rule, and the file that holds it."""

import math
import warnings
from pathlib import Path
from typing import Annotated, Any, Self

import torch
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, model_validator
from torch import Tensor, nn
from torch.nn.functional import linear

from advssm_torch.defenses.clipping import largest_gain, whitened_gain
from advssm_torch.filters.rules import Update
from advssm_torch.ssm.angles import on_circles, read_angles
from advssm_torch.ssm.belief import Prediction
from advssm_torch.ssm.calls import in_plain_mode
from advssm_torch.ssm.linalg import clip_length, diagonal, matvec, sandwich

FORMAT_VERSION = 1
_LARGEST_FILE = 2**26  # bytes
_OUTLIER = 6.0  # the network sees no longer innovation, since it has never been trained on one
_FAR_STATE = 4.0  # nor a state more standard deviations from the usual one
_CORRECTION = 2.0  # the largest, in each whitened entry
_SLOWEST_MEMORY = 60  # steps, at the start of the training

Size = Annotated[int, Field(ge=1, le=4096)]


class RuleFacts(BaseModel):
    """The shape of a learned rule, and what it was trained for."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    task: str
    state_dim: Size
    obs_dim: Size
    noise_std: list[float]  # of the sensor
    probability: float  # of the attack
    coverage: float
    memory: Size
    hidden: Size
    limit: PositiveFloat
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


class LearnedRule(nn.Module):
    """Moves the mean by K C ψ, where the nominal update has the whitened innovation z in place of ψ, and S = C Cᵀ.

    The network reads z, the predicted state, how certain that is, and its own memory. It weighs z, adds a correction,
    and clips the result to length `facts.limit`, so no observation moves the mean further than `bound(prediction)`.
    The covariance gets the nominal update. `suspicion` is how far the weight is below one.
    """

    _state_center: Tensor
    _state_scale: Tensor

    def __init__(self, facts: RuleFacts, generator: torch.Generator | None = None) -> None:
        super().__init__()
        self.facts = facts
        width = 2 * facts.obs_dim + 1 + facts.memory + len(facts.state_center)
        options = dict[str, Any](dtype=torch.float32, device="cpu")
        self._outputs = (1, facts.obs_dim, facts.memory, facts.memory)  # weight, correction, gate, candidate memory
        shapes = ((facts.hidden, width), (facts.hidden, facts.hidden), (sum(self._outputs), facts.hidden))
        generator = generator or torch.Generator("cpu").manual_seed(0)
        weights = [torch.randn(shape, generator=generator, **options) * math.sqrt(1.5 / shape[1]) for shape in shapes]
        biases = [torch.zeros(rows, **options) for rows, _ in shapes]
        weights[0][:, width - len(facts.state_center) :] *= 0
        weights[-1][: -facts.memory] *= 0
        weights[-1][-facts.memory :] *= 0.5
        biases[-1][-2 * facts.memory : -facts.memory] = -torch.linspace(
            0, math.log(_SLOWEST_MEMORY) / 2, facts.memory, **options
        )
        self.weights, self.biases = nn.ParameterList(weights), nn.ParameterList(biases)
        for name in ("state_center", "state_scale"):
            self.register_buffer(f"_{name}", torch.tensor(getattr(facts, name), **options), persistent=False)
        self.mixing = nn.Parameter(torch.eye(facts.obs_dim, **options))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self.facts, name)!r}" for name in ("task", "memory", "hidden", "limit"))

    @in_plain_mode
    def forward(self, prediction: Prediction, obs: Tensor) -> Update:
        facts, sizes = self.facts, (prediction.mean.shape[-1], obs.shape[-1])
        if sizes != (facts.state_dim, facts.obs_dim):
            raise ValueError(
                f"the rule was trained for {facts.task}, with {facts.state_dim} state entries and {facts.obs_dim} "
                f"observed ones, but this filter has {sizes[0]} and {sizes[1]}"
            )
        known = prediction.mean, prediction_uncertainty(prediction), prediction.recall(facts.memory)
        response, weight, memory = self.respond(prediction.whiten(obs), *known)
        mean = prediction.mean + matvec(whitened_gain(prediction), response)
        return Update(mean, prediction.correction.cov, (1 - weight[..., 0]).clamp_min(0), memory)

    def respond(
        self, whitened: Tensor, state: Tensor | None, uncertainty: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """ψ, the weight given to z, and the next memory, in the dtype of `whitened`.

        The network works in the dtype of its weights. Without a `state`, it is shown the usual one.
        """
        size, dtype, batch = whitened.shape[-1], whitened.dtype, whitened.shape[:-1]
        seen = clip_length(whitened, _OUTLIER * math.sqrt(size) / 2)
        inputs = [seen, seen.square().mean(-1, keepdim=True) - 1, uncertainty, 2 * memory]
        if state is None:
            inputs.append(torch.zeros_like(self._state_center))
        elif self.facts.state_center:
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

    def check_task(self, name: str, noise_cov: Tensor) -> None:
        """Raise ValueError for another task than the rule's own. Warn of another sensor noise."""
        if name != self.facts.task:
            raise ValueError(f"the rule was trained for {self.facts.task}, not {name}; train one by experiment=harden")
        noise = diagonal(noise_cov).sqrt().tolist()
        if not all(math.isclose(*pair, rel_tol=0.01) for pair in zip(noise, self.facts.noise_std, strict=False)):
            shown = [", ".join(f"{level:.3g}" for level in levels) for levels in (self.facts.noise_std, noise)]
            warnings.warn(f"the rule was trained for the sensor noise [{shown[0]}], not [{shown[1]}]", stacklevel=1)

    def stored(self) -> dict[str, Any]:
        """Numbers, text and tensors alone, for `torch.save`."""
        weights = {name: value.cpu() for name, value in self.state_dict().items()}
        return {"format_version": FORMAT_VERSION, **self.facts.model_dump(), "weights": weights}


def prediction_uncertainty(prediction: Prediction) -> Tensor:
    """(..., do): for each whitened entry, twice the root of the share of its variance that comes from the state."""
    return prediction.once("uncertainty", _uncertainty)


def _uncertainty(prediction: Prediction) -> Tensor:
    seen = prediction.correction.root.whitener @ prediction.emission
    return 2 * (diagonal(sandwich(seen, prediction.cov)) + 1e-6).sqrt()


def load_rule(path: str | Path) -> LearnedRule:
    """Read the update rule that `experiment=harden` trained, frozen and on the CPU. Nothing in the file is run.

    Args:
        path: of a `rule.pt`.

    Raises:
        ValueError: if the file is missing, damaged, of another kind or from a later version.

    Example:
        >>> adv.load_rule(rl.BUNDLED / "hardened-CartPole-v1.pt").facts.task
        'CartPole-v1'
    """
    path = Path(path).expanduser()
    try:
        if path.stat().st_size > _LARGEST_FILE:
            raise ValueError(f"it is larger than {_LARGEST_FILE >> 20} MB")
        with warnings.catch_warnings(action="ignore"):
            stored = dict(torch.load(path, map_location="cpu", weights_only=True))
        if (version := stored.pop("format_version")) > FORMAT_VERSION:
            raise ValueError(f"it has format version {version}; upgrade advssm-torch")
        weights = stored.pop("weights")
        rule = LearnedRule(RuleFacts.model_validate(stored))
        rule.load_state_dict(weights)
        if not all(weight.isfinite().all() for weight in rule.parameters()):
            raise ValueError("it has NaN or infinite weights")
    except OSError as error:
        raise ValueError(f"cannot read the rule {path}: {error.strerror or error}") from error
    except Exception as error:  # torch and pydantic each fail in many ways
        reason = error if type(error) is ValueError else f"it is damaged or of another kind ({type(error).__name__})"
        raise ValueError(f"{path} is not a rule that experiment=harden wrote: {reason}") from error
    return rule.requires_grad_(False).eval()
