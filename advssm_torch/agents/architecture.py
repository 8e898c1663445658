"""Rebuilds an agent from a checkpoint's plain JSON fields and its weights."""

import re
from typing import Any

import torch
from torch import Tensor, nn

from advssm_torch.agents.networks import Agent, ContinuousAgent, DiscreteAgent, GaussianHead

_SQUASHED_PPO = "advssm_torch.agents.squashed"
_ACTIVATIONS = (
    "CELU ELU GELU Hardsigmoid Hardswish Hardtanh Identity LeakyReLU LogSigmoid Mish ReLU ReLU6 SELU SiLU Sigmoid "
    "Softplus Softsign Tanh Tanhshrink"
)
Fields = dict[str, Any]


class Unsupported(ValueError):
    """A sound checkpoint of a kind that we do not read."""

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} is not supported; we read MLP policies of DQN, PPO, A2C and SAC")


def _class_name(text: str) -> str:
    """The dotted name in "<class 'a.b.C'>", or the text itself."""
    match = re.fullmatch(r"<class '(.*)'>", text)
    return match[1] if match else text


def _algorithm(data: Fields) -> str:
    module = data["policy_class"].get("__module__", "unknown")
    if module in ("stable_baselines3.common.policies", _SQUASHED_PPO):
        if "cg_max_steps" in data:
            raise Unsupported("TRPO")
        return "PPO" if "clip_range" in data else "A2C"
    if module in ("stable_baselines3.dqn.policies", "stable_baselines3.sac.policies"):
        return module.split(".")[1].upper()
    raise Unsupported("TD3 or DDPG" if module == "stable_baselines3.td3.policies" else f"the policy class in {module}")


def _space(data: Fields, name: str, kinds: tuple[str, ...]) -> tuple[str, Fields]:
    space = data[f"{name}_space"]
    kind = _class_name(space[":type:"]).rsplit(".", 1)[-1]
    shape = space.get("_shape", space.get("shape"))
    if kind not in kinds or (kind == "Box" and len(shape) != 1) or int(space.get("start", 0)):
        raise Unsupported(f"a {kind} {name} space" + (f" of shape {tuple(shape)}" if shape else ""))
    return kind, {**space, "shape": shape}


class _Weights:
    """Hands out layers, and remembers which weights were never asked for."""

    def __init__(self, weights: dict[str, Tensor], activation: type[nn.Module]) -> None:
        self.left, self.activation = dict(weights), activation

    def linear(self, prefix: str) -> nn.Linear:
        weight, bias = (nn.Parameter(self.left.pop(f"{prefix}.{part}")) for part in ("weight", "bias"))
        layer = nn.Linear(weight.shape[1], weight.shape[0], device="meta")  # no draw from the global generator
        layer.weight, layer.bias = weight, bias
        return layer

    def hidden(self, prefix: str) -> list[nn.Module]:
        """The numbered linear layers under `prefix`, each followed by the activation."""
        layers: list[nn.Module] = []
        while f"{prefix}.{len(layers)}.weight" in self.left:
            layers += [self.linear(f"{prefix}.{len(layers)}"), self.activation()]
        return layers

    def network(self, prefix: str) -> nn.Sequential:
        if f"{prefix}.0.weight" not in self.left:
            raise KeyError(f"{prefix}.0.weight")
        return nn.Sequential(*self.hidden(prefix)[:-1])

    def check_used(self) -> None:
        for name in self.left:
            if not name.startswith(("q_net_target.", "critic_target.")):
                raise Unsupported(f"the layer {name}")


def _activation(options: Fields, algorithm: str) -> type[nn.Module]:
    name = _class_name(
        options.get("activation_fn", "torch.nn.ReLU" if algorithm in ("DQN", "SAC") else "torch.nn.Tanh")
    )
    short = name.rsplit(".", 1)[-1]
    if not name.startswith("torch.nn.") or short not in _ACTIVATIONS.split():
        raise Unsupported(f"the activation {name}")
    return getattr(nn, short)


def _bounds(space: Fields) -> tuple[Tensor, Tensor]:
    low, high = ([float(entry) for entry in space[end].strip("[]").split()] for end in ("low", "high"))
    return torch.tensor(low, device="cpu"), torch.tensor(high, device="cpu")


def build_agent(data: Fields, weights: dict[str, Tensor]) -> Agent:
    """Raises `Unsupported`, or KeyError for a field or weight that is absent."""
    algorithm, options = _algorithm(data), data.get("policy_kwargs") or {}
    extractor = _class_name(options.get("features_extractor_class", "stable_baselines3.FlattenExtractor"))
    if not re.fullmatch(r"stable_baselines3\..*FlattenExtractor", extractor):
        raise Unsupported(f"the features extractor {extractor}")
    common = (algorithm, _space(data, "observation", ("Box",))[1]["shape"][0], float(data["gamma"]))
    kind, actions = _space(data, "action", ("Discrete", "Box"))
    source, expln = _Weights(weights, _activation(options, algorithm)), bool(options.get("use_expln"))
    agent: Agent
    if algorithm == "DQN":
        agent = DiscreteAgent(*common, int(actions["n"]), source.network("q_net.q_net"), None)
    elif algorithm == "SAC":
        actor = nn.Sequential(*source.hidden("actor.latent_pi"), _sac_head(source, options))
        critics = [source.network(f"critic.qf{i}") for i in range(options.get("n_critics", 2))]
        agent = ContinuousAgent(*common, _bounds(actions), actor, [*critics], squashed=True)
    else:
        shared = source.hidden("mlp_extractor.shared_net")
        body, head = [*shared, *source.hidden("mlp_extractor.policy_net")], source.linear("action_net")
        critic = nn.Sequential(*shared, *source.hidden("mlp_extractor.value_net"), source.linear("value_net"))
        if kind == "Discrete":
            agent = DiscreteAgent(*common, int(actions["n"]), nn.Sequential(*body, head), critic)
        else:
            actor = nn.Sequential(*body, GaussianHead(head, nn.Parameter(source.left.pop("log_std")), expln))
            squashed = bool(options.get("squash_output")) or data["policy_class"]["__module__"] == _SQUASHED_PPO
            agent = ContinuousAgent(*common, _bounds(actions), actor, [critic], squashed)
    source.check_used()
    return agent


def _sac_head(source: _Weights, options: Fields) -> GaussianHead:
    mean: nn.Module
    if "actor.mu.0.weight" in source.left:
        limit = options.get("clip_mean", 2.0)
        mean = nn.Sequential(source.linear("actor.mu.0"), nn.Hardtanh(-limit, limit))
    else:
        mean = source.linear("actor.mu")
    if "actor.log_std" in source.left:
        return GaussianHead(mean, nn.Parameter(source.left.pop("actor.log_std")), bool(options.get("use_expln")))
    return GaussianHead(mean, source.linear("actor.log_std"))
