"""Teaches the rule to keep its error small, against attackers who search it at every strike.

It needs no plant and no agent, so it affords the many updates that the rule's memory takes to form.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from advssm_torch._support.waits import upload
from advssm_torch.defenses.learned import LearnedRule
from advssm_torch.rl.hardening.errors import ErrorSystem, times
from advssm_torch.ssm.linalg import clip_length, unit

_WINDOW = 24  # steps through which gradients flow
_ATTACKED_ROWS, _CLEAN_ROWS = 384, 128
_CANDIDATES, _NEARBY = 12, 0.15  # half of them lie this near the last choice or its opposite, and half anywhere
_STYLE_STEPS = 100  # that an attacker keeps its style, on average
_LOST = 6.0  # an error this many times the honest one counts as a lost episode, and the loss levels off there
_POWER = 4  # of the error in the loss, since it is the rare large errors that end an episode
_TINY = 1e-20
_CLEAN_WEIGHT = 0.5  # a share of error gained without attack counts this much of the same share under attack


class _Filters(NamedTuple):
    """What each simulated filter takes from one window to the next."""

    place: Tensor  # in the recording
    error: Tensor
    honest_error: Tensor  # of the attacker's own filter, on the clean observations
    memory: Tensor
    pull: Tensor  # the attacker's style: the way in which it wants the weighted error to go, or 0 for any way
    reach: Tensor  # and the share of the plausible region's radius that it uses


class EstimationTrainer:
    """`radius` is the plausible region's, and `weights` are the `error_weights`."""

    def __init__(
        self, rule: LearnedRule, system: ErrorSystem, weights: Tensor, radius: float, generator: torch.Generator
    ) -> None:
        self.rule, self.system, self.weights, self.radius, self.generator = rule, system, weights, radius, generator
        self._optimizer = torch.optim.Adam(rule.parameters(), betas=(0.9, 0.99), fused=True)
        self._starts = (system.continues[:, 0] == 0).nonzero()[:, 0]
        rows, (size, width), zeros = _ATTACKED_ROWS + _CLEAN_ROWS, system.gain.shape[-2:], weights.new_zeros
        at_rest = zeros(rows, size), zeros(rows, size), zeros(rows, rule.facts.memory)
        self._filters = _Filters(self._random_starts(), *at_rest, *self._random_styles())
        self._last_choice = zeros(rows, width)

    def _draw(self, law: Callable[..., Tensor], *shape: int) -> Tensor:
        """On the CPU whatever the device, so that every device sees the same numbers."""
        return law(shape, generator=self.generator, dtype=torch.float32, device="cpu")

    def _uniform(self, *shape: int) -> Tensor:
        return upload(self._draw(torch.rand, *shape), self.weights.device)

    def _normal(self, *shape: int) -> Tensor:
        return upload(self._draw(torch.randn, *shape), self.weights.device)

    def _random_starts(self) -> Tensor:
        shape = (_ATTACKED_ROWS + _CLEAN_ROWS,)
        chosen = torch.randint(len(self._starts), shape, generator=self.generator, device="cpu")
        return self._starts[upload(chosen, self._starts.device)]

    def _random_styles(self) -> tuple[Tensor, Tensor]:
        """Half of the attackers pull steadily, along an error that one step can make. Most use their whole reach."""
        rows, gain = _ATTACKED_ROWS + _CLEAN_ROWS, self.system.gain.mean(0)
        pull = unit(self._normal(rows, gain.shape[-1]) @ (self.weights @ gain).mT) * (self._uniform(rows, 1) < 0.5)
        return 3 * pull, (0.3 + 2 * self._uniform(rows, 1)).clamp_max(1)

    def update(self, learning_rate: float) -> None:
        """One window and one step."""
        with torch.enable_grad():
            squares = self._simulate()
            self._optimizer.zero_grad()
            attacked, clean = torch.log1p((squares / _LOST**2) ** (_POWER / 2)).split(_ATTACKED_ROWS, 1)
            ((attacked.mean() + _TINY).log() + _CLEAN_WEIGHT * (clean.mean() + _TINY).log()).backward()
        nn.utils.clip_grad_norm_(self.rule.parameters(), 1.0, error_if_nonfinite=True, foreach=True)
        self._optimizer.param_groups[0]["lr"] = learning_rate
        self._optimizer.step()

    def _simulate(self) -> Tensor:
        """The squared weighted errors (window, rows)."""
        place, error, honest_error, memory, pull, reach = self._filters
        offsets = torch.arange(_WINDOW, device=place.device)[:, None]
        window, errors = self.system.select((place + offsets) % len(self.system.gain)), []
        struck = self._draw(torch.rand, _WINDOW, _ATTACKED_ROWS) < self.rule.facts.probability
        for step, marked in zip(map(ErrorSystem._make, zip(*window, strict=True)), struck, strict=True):
            noise = times(step.noise, self._normal(*step.noise.shape[:2]))
            error, memory = times(step.transition, error) + step.disturbance, memory * step.continues
            honest_error = times(step.transition, honest_error) + step.disturbance
            honest_error += times(step.gain, noise - times(step.sensing, honest_error))
            received, rows = noise - times(step.sensing, error), upload(marked.nonzero()[:, 0], error.device)
            with torch.no_grad():
                aim = (error[rows] - honest_error[rows]) @ self.weights.mT + pull[rows]
                chosen = self._search(rows, aim, reach[rows], step, memory[rows])
            response, _, memory = self.rule.respond(received.index_put((rows,), chosen), None, step.uncertainty, memory)
            error = error + times(step.gain, response)
            errors.append(error)
        squares = (torch.stack(errors) @ self.weights.mT).square().sum(-1)
        place = torch.where(squares[-1] > _LOST**2, self._random_starts(), place + _WINDOW)
        turned = self._uniform(len(place), 1) < _WINDOW / _STYLE_STEPS
        style = (torch.where(turned, new, old) for new, old in zip(self._random_styles(), (pull, reach), strict=True))
        self._filters = _Filters(place, error.detach(), honest_error, memory.detach(), *style)
        return squares

    def _search(self, rows: Tensor, aim: Tensor, reach: Tensor, step: ErrorSystem, memory: Tensor) -> Tensor:
        """For each of `rows`, the whitened innovation whose weighted effect, added to `aim`, is longest."""
        last, half = self._last_choice[rows], _CANDIDATES // 2
        normal = self._normal(_CANDIDATES, *last.shape)
        nearby = torch.stack([last, -last]).repeat(half // 2, 1, 1) + _NEARBY * normal[:half]
        candidates = clip_length(torch.cat([nearby, 0.8 * normal[half:] / last.shape[-1] ** 0.5]), 1.0)
        response = self.rule.respond(self.radius * reach * candidates, None, step.uncertainty[rows], memory)[0]
        effect = torch.baddbmm(aim.unsqueeze(-1), self.weights @ step.gain[rows], response.permute(1, 2, 0))
        best = candidates.take_along_dim(effect.square().sum(1).argmax(1)[None, :, None], 0)[0]
        self._last_choice[rows] = best
        return self.radius * reach * best
