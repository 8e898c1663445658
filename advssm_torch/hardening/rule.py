"""Trains the rule by backpropagation through the filter's error, while a crowd of attackers climbs the same loss."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from advssm_torch.defenses.learned import LearnedRule
from advssm_torch.hardening.errors import ErrorSystem
from advssm_torch.ssm.linalg import clip_length, matvec, unit

_WINDOW = 32  # steps through which gradients flow
_PARTNERS, _ROWS_EACH, _HIDDEN = 8, 32, 32
_PUSHED_ROWS, _CLEAN_ROWS = 48, 48
_PARTNER_LIFE = 400  # updates, after which one starts afresh: attackers that grow up with a defense go soft
_PARTNER_RATE, _PARTNER_NOISE = 0.01, 0.08
_RATES = (0.6, 1.4)  # of the attack, in multiples of the real one
_PUSH_STEPS = 100  # that a steady push lasts on average
_LOST = 8.0  # an error this many times the honest one counts as a lost episode, and the loss levels off there


class Partners(nn.Module):
    """Small attackers with separate weights, evaluated together. Each maps its own rows to points of the unit ball."""

    def __init__(self, features: int, obs_dim: int, generator: torch.Generator) -> None:
        super().__init__()
        shapes = ((features, _HIDDEN), (1, _HIDDEN), (_HIDDEN, obs_dim), (1, obs_dim))
        self.parts = nn.ParameterList(torch.zeros(_PARTNERS, *shape, dtype=torch.float32) for shape in shapes)
        for index in range(_PARTNERS):
            self.restart(index, generator)

    @torch.no_grad()
    def restart(self, index: int, generator: torch.Generator) -> None:
        for part, size in zip(self.parts, (1.0, 0.3, 0.3, 0.2), strict=True):
            part[index] = (
                size * torch.randn(part.shape[1:], generator=generator, dtype=part.dtype) / math.sqrt(part.shape[1])
            )

    def forward(self, features: Tensor) -> Tensor:
        first, first_bias, second, second_bias = self.parts
        hidden = torch.baddbmm(first_bias, features.unflatten(0, (_PARTNERS, -1)), first).tanh()
        return torch.baddbmm(second_bias, hidden, second).flatten(0, 1)


class _Carried(NamedTuple):
    """What each simulated row takes from one window to the next."""

    place: Tensor  # in the recording
    error: Tensor
    honest_error: Tensor  # of the attacker's own filter, on the clean observations
    memory: Tensor
    push: Tensor  # of the rows under a steady push


class RuleTrainer:
    """`radius` is the plausible region's, and `weights` are the `error_weights`."""

    def __init__(
        self,
        rule: LearnedRule,
        partners: Partners,
        system: ErrorSystem,
        weights: Tensor,
        radius: float,
        generator: torch.Generator,
    ) -> None:
        self.rule, self.partners, self.system, self.weights = rule, partners, system, weights
        self.radius, self.generator = radius, generator
        self._own = torch.optim.Adam(rule.parameters(), fused=True)
        self._theirs = torch.optim.Adam(partners.parameters(), _PARTNER_RATE, maximize=True, fused=True)
        self._attacked, self._starts = _PARTNERS * _ROWS_EACH, (system.continues[:, 0] == 0).nonzero()[:, 0]
        rows, (size, width) = self._attacked + _PUSHED_ROWS + _CLEAN_ROWS, system.gain.shape[-2:]
        zeros = weights.new_zeros
        place = self._random_starts(rows)
        self._carried = _Carried(
            place, zeros(rows, size), zeros(rows, size), zeros(rows, rule.facts.memory), self._pushes(width)
        )
        # How the partners see an error: as the whitened innovation that it would cause, scaled up to near one.
        self._lens = system.sensing.mean(0) * 2 / system.uncertainty.mean(0)[:, None]

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float32, device="cpu").to(self.weights.device)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float32, device="cpu").to(self.weights.device)

    def _random_starts(self, count: int) -> Tensor:
        return self._starts[(self._uniform(count) * len(self._starts)).long().clamp_max(len(self._starts) - 1)]

    def _pushes(self, width: int) -> Tensor:
        return unit(self._normal(_PUSHED_ROWS, width)) * (0.3 + self._uniform(_PUSHED_ROWS, 1)).clamp_max(1)

    def update(self, number: int, learning_rate: float) -> float:
        """One window and one step of both sides. Returns the root mean square of the weighted error under attack."""
        life = _PARTNER_LIFE // _PARTNERS
        if number and number % life == 0:
            self.partners.restart(number // life % _PARTNERS, self.generator)
        with torch.enable_grad():
            squares = self._simulate()
            loss = _LOST**3 * torch.log1p((squares + 1e-6) ** 1.5 / _LOST**3).mean()
            self._own.zero_grad(), self._theirs.zero_grad()
            loss.log().backward()
        for module in (self.rule, self.partners):
            nn.utils.clip_grad_norm_(module.parameters(), 1.0, error_if_nonfinite=True, foreach=True)
        self._own.param_groups[0]["lr"] = learning_rate
        self._own.step(), self._theirs.step()
        return float(squares.detach()[:, : self._attacked].mean().sqrt())

    def _simulate(self) -> Tensor:
        """The squared weighted errors (window, rows)."""
        place, error, honest_error, memory, push = self._carried
        rows, width, sparring = len(place), push.shape[-1], slice(self._attacked)
        window = self.system.select(
            (place + torch.arange(_WINDOW, device=place.device)[:, None]) % len(self.system.gain)
        )
        rates = self.rule.facts.probability * (_RATES[0] + (_RATES[1] - _RATES[0]) * self._uniform(rows, 1))
        rates[-_CLEAN_ROWS:] = 0
        struck, jitter = self._uniform(_WINDOW, rows, 1) < rates, _PARTNER_NOISE * self._normal(_WINDOW, rows, width)
        sensor_noise, errors = matvec(window.noise, self._normal(_WINDOW, rows, width)), []
        others = torch.cat([push, push.new_zeros(_CLEAN_ROWS, width)])
        for t, step in enumerate(map(ErrorSystem._make, zip(*window, strict=True))):
            error, memory = matvec(step.transition, error) + step.disturbance, memory * step.continues
            clean = sensor_noise[t] - matvec(step.sensing, error)
            with torch.no_grad():
                honest_error = matvec(step.transition, honest_error) + step.disturbance
                honest_error += matvec(step.gain, sensor_noise[t] - matvec(step.sensing, honest_error))
                seen = torch.cat([(error - honest_error) @ self._lens.mT, clean, memory, step.uncertainty], -1)
            offsets = clip_length(torch.cat([self.partners(seen[sparring]), others]) + jitter[t], 1.0)
            received = torch.where(struck[t], self.radius * offsets, clean)
            response, _, memory = self.rule.respond(received, step.uncertainty, memory)
            error = error + matvec(step.gain, response)
            errors.append(error)
        squares = (torch.stack(errors) @ self.weights.mT).square().sum(-1)
        lost, turned = squares[-1].detach() > _LOST**2, self._uniform(_PUSHED_ROWS, 1) < _WINDOW / _PUSH_STEPS
        place = torch.where(lost, self._random_starts(rows), place + _WINDOW)
        push = torch.where(turned, self._pushes(width), push)
        self._carried = _Carried(place, error.detach(), honest_error, memory.detach(), push)
        return squares


def new_partners(rule: LearnedRule, generator: torch.Generator) -> Partners:
    return Partners(3 * rule.facts.obs_dim + rule.facts.memory, rule.facts.obs_dim, generator)
