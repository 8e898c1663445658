"""Which errors of the estimate an agent feels."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from advssm_torch.objectives.recall import recalling
from advssm_torch.rl.agents.networks import Agent, DiscreteAgent
from advssm_torch.ssm.linalg import matvec, root

_PROBED_STATES, _PROBES, _PROBE_SIZE = 1000, 32, 1.5
_EVERY_DIRECTION = 0.03  # the share of the weight that falls on all errors alike, so that none counts for nothing


@torch.no_grad()
def error_weights(
    agent: Agent, states: Tensor, cov: Tensor, generator: torch.Generator, memory: Tensor | None = None
) -> Tensor:
    """F (ds, ds), such that ‖F e‖² says how much an error e changes the agent's actions, and is near 1 when honest.

    `cov` is the filter's usual covariance. The slope of the action is regressed from small random errors around
    `states` (N, ds), so the agent need have no gradient. An agent with memory has a row of `memory` at each.
    """
    spread, size = root(cov), len(cov)
    chosen = torch.randint(len(states), (_PROBED_STATES,), generator=generator, device="cpu")
    normal = torch.randn(_PROBES, _PROBED_STATES, size, generator=generator, dtype=spread.factor.dtype, device="cpu")
    states, normal = states[chosen.to(cov.device)], normal.to(cov.device)
    nudges = _PROBE_SIZE * matvec(spread.factor, normal)
    with recalling(None if memory is None else memory[chosen.to(cov.device)]):
        actions = agent.act(torch.stack([states + nudges, states - nudges]))
    if isinstance(agent, DiscreteAgent):
        actions = one_hot(actions, agent.choices).to(normal.dtype)
    # Two independent halves, whose product has no bias from the regression's noise.
    first, second = torch.einsum(
        "hksa,hksi->hsai", *(x.unflatten(0, (2, -1)) for x in (actions[0] - actions[1], normal))
    )
    product = torch.einsum("sai,saj->ij", first, second)
    values, vectors = torch.linalg.eigh(product + product.mT)
    shares = values.clamp_min(0) / values.clamp_min(0).sum().clamp_min(1e-30) + _EVERY_DIRECTION / size
    return (shares.sqrt()[:, None] * vectors.mT @ spread.whitener).float()
