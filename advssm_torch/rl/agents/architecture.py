"""Rebuilds an agent from a checkpoint's fields and its weights."""

import base64
import re

import torch
from torch import Tensor, nn

from advssm_torch.rl.agents.lstm import LSTMCore, StackedLSTM
from advssm_torch.rl.agents.networks import (
    Agent,
    ContinuousAgent,
    DiscreteAgent,
    GaussianHead,
    LatentPart,
    QuantileMean,
    SureHead,
)
from advssm_torch.rl.agents.pickles import read_field
from advssm_torch.rl.agents.spaces import Fields, Unsupported, class_name, read_space

_SQUASHED_PPO = "advssm_torch.agents.squashed"
_ACTIVATIONS = (
    "CELU ELU GELU Hardsigmoid Hardswish Hardtanh Identity LeakyReLU LogSigmoid Mish ReLU ReLU6 SELU SiLU Sigmoid "
    "Softplus Softsign Tanh Tanhshrink"
)
_ALGORITHMS = {
    "stable_baselines3.dqn.policies": "DQN",
    "stable_baselines3.sac.policies": "SAC",
    "stable_baselines3.td3.policies": "TD3",
    "sb3_contrib.ars.policies": "ARS",
    "sb3_contrib.common.recurrent.policies": "RecurrentPPO",
    "sb3_contrib.qrdqn.policies": "QR-DQN",
    "sb3_contrib.tqc.policies": "TQC",
}
_ARS_DISCOUNT = 0.99  # it trains without one
ACTOR_CRITICS = ("PPO", "A2C", "TRPO", "RecurrentPPO")


def _algorithm(data: Fields) -> str:
    module = data["policy_class"].get("__module__", "unknown")
    if module in ("stable_baselines3.common.policies", _SQUASHED_PPO):
        return "TRPO" if "cg_max_steps" in data else "PPO" if "clip_range" in data else "A2C"
    if module not in _ALGORITHMS:
        raise Unsupported(f"the policy class in {module}")
    if _ALGORITHMS[module] == "TD3" and data.get("policy_delay") == 1 and data.get("target_noise_clip") == 0:
        return "DDPG"
    return _ALGORITHMS[module]


class _Weights:
    """Hands out layers, and remembers which weights were never asked for."""

    def __init__(self, weights: dict[str, Tensor], activation: type[nn.Module], bias_optional: bool) -> None:
        self.left, self.activation, self.bias_optional = dict(weights), activation, bias_optional

    def linear(self, prefix: str, suffix: str = "") -> nn.Linear:
        weight = self.left.pop(f"{prefix}.weight{suffix}")
        biased = f"{prefix}.bias{suffix}" in self.left or not (self.bias_optional or suffix)
        # On the meta device, so that nothing is drawn from the global generator.
        layer = nn.Linear(weight.shape[1], weight.shape[0], biased, device="meta")
        layer.weight = nn.Parameter(weight)
        if biased:
            layer.bias = nn.Parameter(self.left.pop(f"{prefix}.bias{suffix}"))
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

    def lstm(self, prefix: str) -> StackedLSTM | None:
        layers: list[tuple[nn.Linear, nn.Linear]] = []
        while f"{prefix}.weight_ih_l{len(layers)}" in self.left:
            layers.append((self.linear(prefix, f"_ih_l{len(layers)}"), self.linear(prefix, f"_hh_l{len(layers)}")))
        return StackedLSTM(layers) if layers else None

    def check_used(self) -> None:
        for name in self.left:
            if not name.startswith(("q_net_target.", "quantile_net_target.", "critic_target.", "actor_target.")):
                raise Unsupported(f"the layer {name}")


def _activation(options: Fields, algorithm: str) -> type[nn.Module]:
    name = class_name(options.get("activation_fn", "torch.nn.Tanh" if algorithm in ACTOR_CRITICS else "torch.nn.ReLU"))
    short = name.rsplit(".", 1)[-1]
    if not name.startswith("torch.nn.") or short not in _ACTIVATIONS.split():
        raise Unsupported(f"the activation {name}")
    return getattr(nn, short)


def build_agent(data: Fields, weights: dict[str, Tensor]) -> Agent:
    """Raises `Unsupported`, or KeyError for a field or weight that is absent."""
    algorithm, options = _algorithm(data), data.get("policy_kwargs") or {}
    extractor = class_name(options.get("features_extractor_class", "stable_baselines3.FlattenExtractor"))
    if not re.fullmatch(r"stable_baselines3\..*FlattenExtractor", extractor):
        raise Unsupported(f"the features extractor {extractor}")
    observations, actions = read_space(data, "observation"), read_space(data, "action")
    assert not isinstance(observations, int)
    discount = _ARS_DISCOUNT if algorithm == "ARS" else float(read_field(data["gamma"]))
    common = (algorithm, len(observations[0]), discount)
    source = _Weights(weights, _activation(options, algorithm), bias_optional=algorithm == "ARS")
    agent: DiscreteAgent | ContinuousAgent
    if isinstance(actions, int):
        agent = DiscreteAgent(*common, actions, *_discrete_networks(source, algorithm, actions))
        agent.has_critic = algorithm != "ARS"
    else:
        low, high = (torch.tensor(end, dtype=torch.float32, device="cpu") for end in actions)
        agent = ContinuousAgent(*common, (low, high), *_continuous_networks(source, algorithm, data, options))
    if (lstm := source.lstm("lstm_actor")) is not None:
        _add_core(agent, lstm, source)
    source.check_used()
    agent.input_bounds = observations
    return agent


def _add_core(agent: DiscreteAgent | ContinuousAgent, lstm: StackedLSTM, source: _Weights) -> None:
    own = source.linear("critic") if "critic.weight" in source.left else source.lstm("lstm_critic")
    agent.core = core = LSTMCore(lstm, own)
    agent.memory_size = core.memory_size
    critic = agent.critic if isinstance(agent, DiscreteAgent) else agent.critics[0]
    assert isinstance(agent.actor, nn.Sequential) and isinstance(critic, nn.Sequential)
    agent.actor.insert(0, LatentPart(0, lstm.width))
    critic.insert(0, LatentPart(lstm.width))


def _discrete_networks(source: _Weights, algorithm: str, choices: int) -> tuple[nn.Module, nn.Module | None]:
    if algorithm == "DQN":
        return source.network("q_net.q_net"), None
    if algorithm == "QR-DQN":
        return source.network("quantile_net.quantile_net").append(QuantileMean(choices)), None
    if algorithm == "ARS":
        return _ars_network(source), None
    body, head, critic = _actor_critic(source)
    return nn.Sequential(*body, head), critic


def _continuous_networks(
    source: _Weights, algorithm: str, data: Fields, options: Fields
) -> tuple[nn.Module, list[nn.Module], bool]:
    """The actor, the critics, and whether actions are squashed."""
    if algorithm == "ARS":
        linear = b"ARSLinearPolicy" in base64.b64decode(data["policy_class"][":serialized:"])
        return _ars_network(source).append(SureHead()), [], bool(options.get("squash_output", not linear))
    if algorithm in ACTOR_CRITICS:
        body, mean, critic = _actor_critic(source)
        head = GaussianHead(mean, nn.Parameter(source.left.pop("log_std")), bool(options.get("use_expln")))
        squashed = bool(options.get("squash_output")) or data["policy_class"]["__module__"] == _SQUASHED_PPO
        return nn.Sequential(*body, head), [critic], squashed
    critics: list[nn.Module] = [source.network("critic.qf0")]
    while f"critic.qf{len(critics)}.0.weight" in source.left:
        critics.append(source.network(f"critic.qf{len(critics)}"))
    if algorithm in ("TD3", "DDPG"):
        return source.network("actor.mu").append(SureHead()), critics, True
    return nn.Sequential(*source.hidden("actor.latent_pi"), _sac_head(source, options)), critics, True


def _actor_critic(source: _Weights) -> tuple[list[nn.Module], nn.Linear, nn.Module]:
    """The actor's hidden layers and its last one, and the critic."""
    shared = source.hidden("mlp_extractor.shared_net")
    critic = nn.Sequential(*shared, *source.hidden("mlp_extractor.value_net"), source.linear("value_net"))
    return [*shared, *source.hidden("mlp_extractor.policy_net")], source.linear("action_net"), critic


def _ars_network(source: _Weights) -> nn.Sequential:
    bare = "action_net.weight" in source.left  # as early versions stored a linear policy
    return nn.Sequential(source.linear("action_net")) if bare else source.network("action_net")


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
