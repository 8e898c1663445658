"""An update rule for readings of which any may be worthless: a mixture of Gaussians, with one for each recent history.

A hypothesis is a Kalman filter that has used some of the readings, and dismissed the others. At a reading o,

    split     hypothesis k, of weight w, becomes one that uses o, of weight w N(o; ôₖ, Sₖ),
              and one that dismisses it, of weight w q(o), where q is the density of a worthless reading
    report    the mean of all of them
    merge     each two that differ only on the oldest reading still open, into a Gaussian with their mean and covariance

This is generalised pseudo-Bayesian filtering. It merges by age and never by rank, so it is smooth in the readings.
All hypotheses share the filter's linearisation, and are held as offsets from its mean.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from advssm_torch._support.checks import check_count
from advssm_torch.filters.rules import Update
from advssm_torch.objectives.component import NOT_NEGATIVE, POSITIVE, Component, Range, Strength
from advssm_torch.ssm.angles import wrap
from advssm_torch.ssm.belief import Correction, Prediction, correct
from advssm_torch.ssm.linalg import (
    diagonal,
    eliminate,
    join,
    log_density_peak,
    matmul,
    matvec,
    outer,
    ratio,
    sandwich,
    symmetrize,
    unit,
)

_ABSURD = 1e6  # standard deviations, at which an innovation is cut off so that its square stays finite
_LIMIT: Range = (0, 1e4, "(]")  # well short of that, so that what was cut off has no weight
_DEEPEST = 12
_ROUNDING = 1e-4  # added to a squared distance, so that its logarithm is smooth at zero


class Constants(NamedTuple):
    """The arguments of `Hypotheses` that can be learned. Each is a number, or a tensor with the prediction's batch."""

    limit: Strength
    outer_limit: Strength
    steepness: Strength
    sharpness: Strength
    inflation: Strength
    process_share: Strength
    lag: Strength
    lag_decay: Strength
    hedge: Strength


def _beside(constant: Strength, axes: int) -> Strength:
    """For use with a tensor that has this many axes after the batch's."""
    return constant[(..., *[None] * axes)] if isinstance(constant, Tensor) else constant


class _Mixture(NamedTuple):
    """Hypothesis k dismissed the reading of j steps ago if bit j of k is set."""

    log_weight: Tensor  # (..., count)
    offset: Tensor  # (..., count, ds)
    cov: Tensor  # (..., count, ds, ds)

    @classmethod
    def recalled(cls, prediction: Prediction, count: int, process_share: Strength) -> "_Mixture":
        """Those of the last step, moved to this one. Before the first update all are the prediction itself."""
        size, cov = prediction.mean.shape[-1], prediction.cov.unsqueeze(-3)
        sizes = [1, count, count * size, count * size**2]
        begun, log_weight, offset, own = prediction.recall(sum(sizes)).split_with_sizes(sizes, -1)
        offset, own = offset.unflatten(-1, (count, size)), own.unflatten(-1, (count, size, size))
        if prediction.transition is not None and prediction.process_cov is not None:
            transition, added = prediction.transition.unsqueeze(-3), _beside(process_share, 2) * prediction.process_cov
            offset, own = matvec(transition, offset), sandwich(transition, own, added.unsqueeze(-3))
        elif prediction.memory is not None:
            raise ValueError("a prediction with a memory needs transition and process_cov; get it from layer.predict")
        return cls(log_weight, offset, torch.where(begun[..., None, None] > 0.5, own, cov))

    def as_memory(self) -> Tensor:
        begun = torch.ones_like(self.log_weight[..., :1])
        return join([begun, self.log_weight, self.offset.flatten(-2), self.cov.flatten(-3)], -1)

    def center(self, hedge: Strength = 0.0) -> Tensor:
        """(..., ds): the mean offset, under weights that are raised to the power 1 - `hedge`."""
        return (((1 - _beside(hedge, 1)) * self.log_weight).softmax(-1).unsqueeze(-1) * self.offset).sum(-2)

    def spread(self) -> Tensor:
        """(..., ds, ds): the second moment about the offset zero."""
        return (self.log_weight.softmax(-1)[..., None, None] * (self.cov + outer(self.offset))).sum(-3)

    def merged(self, inflation: Strength) -> "_Mixture":
        """Half as many, which no longer differ on the oldest reading."""
        pairs = self.log_weight.unflatten(-1, (2, -1)).mT
        first, second = pairs.softmax(-1).unsqueeze(-2).unbind(-1)
        offsets, covs = self.offset.chunk(2, -2), self.cov.chunk(2, -3)
        apart = offsets[0] - offsets[1]
        between = (_beside(inflation, 2) * first * second * apart).unsqueeze(-1) * apart.unsqueeze(-2)
        cov = first.unsqueeze(-1) * covs[0] + second.unsqueeze(-1) * covs[1] + between
        return _Mixture(_log_sum(pairs), first * offsets[0] + second * offsets[1], cov)


class _Expected(NamedTuple):
    """All that is known before the reading, and so serves every candidate that an attack tries."""

    mixture: _Mixture
    center: Tensor  # (..., ds): its mean offset
    correction: Correction  # of each hypothesis
    log_peak: Tensor  # (..., count): the height of its density of the reading, over that of the prediction's
    reach: Tensor  # (..., do): how far an innovation is followed
    focus: Tensor  # (..., do, do): how much each whitened direction tells about the state; of trace 1
    entries: Tensor  # (...): how many the reading has, without those that are missing

    @classmethod
    def of(cls, prediction: Prediction, count: int, process_share: Strength) -> "_Expected":
        mixture, spread = _Mixture.recalled(prediction, count, process_share), prediction.correction.root
        own = correct(mixture.cov, prediction.emission.unsqueeze(-3), prediction.noise_cov.unsqueeze(-3), eliminate)
        log_peak = log_density_peak(own.root.whitener) - log_density_peak(spread.whitener).unsqueeze(-1)
        signal = _normalized(sandwich(matmul(spread.whitener, prediction.emission), prediction.cov))
        reach, entries = _ABSURD * spread.factor.detach().norm(dim=-1), spread.live.to(signal.dtype).sum(-1)
        focus = matmul(signal, signal)
        focus = ratio(focus, diagonal(focus).sum(-1)[..., None, None])
        return cls(mixture, mixture.center(), own, log_peak, reach, focus, entries)


class Hypotheses(Component):
    """The update rule that takes each reading to be either honest or worthless, and keeps both possibilities open.

    It runs a Kalman filter for each way in which the latest readings may divide into the two kinds, and weighs them by
    their likelihood. So an absurd reading counts as a missing one, and a doubted one still counts if the next ones bear
    it out. `suspicion` is the probability that the latest reading is worthless.

    Args:
        limit: the distance, in standard deviations, at which a reading is as likely worthless as honest, if it strays
            in the directions that tell most about the state.
        outer_limit: the distance, in any direction, beyond which its weight drops quickly to nothing. Both limits are
            scaled to the number of its entries.
        steepness: the odds that a reading is worthless grow with this power of its distance in those directions.
        sharpness: multiplies the evidence of each reading. Above 1, the rule makes up its mind sooner.
        inflation: multiplies the covariance that a merge adds. Above 1, a disputed reading gives the next more weight.
        process_share: how much of the model's process noise the hypotheses assume.
        lag: the share of each correction that is held back from the reported mean, which then moves more calmly.
        lag_decay: the share of what was held back that is still held back a step later.
        hedge: moves the reported mean towards the less likely hypotheses, whose weights it raises to the power
            1 - `hedge`. A controller then has less to make up if one of them proves right.
        depth: on how many readings the verdict stays open. The rule keeps 2 ** `depth` hypotheses.

    All but `depth` may be tensors or `nn.Parameter`s, and can then be learned.

    Shape:
        As for any `UpdateRule`. The memory is in float64, and has 1 + 2 ** depth * (1 + ds + ds ** 2) entries.

    Example:
        >>> model = adv.LinearGaussianSSM(transition=1, emission=1, process_cov=0, obs_cov=1, init_mean=5, init_cov=1)
        >>> adv.KalmanFilter(model, adv.Hypotheses())([[5.0], [1e30], [5.0]]).mean.round().flatten().tolist()
        [5.0, 5.0, 5.0]
    """

    _ranges = {
        "limit": _LIMIT,
        "outer_limit": _LIMIT,
        "steepness": POSITIVE,
        "sharpness": POSITIVE,
        "inflation": NOT_NEGATIVE,
        "process_share": NOT_NEGATIVE,
        "lag": (0, 1, "[)"),
        "lag_decay": (0, 1, "[)"),
        "hedge": (0, 1, "[)"),
    }
    _shown = ("depth",)

    def __init__(
        self,
        limit: Strength = 1.5,
        outer_limit: Strength = 3.5,
        *,
        steepness: Strength = 2.0,
        sharpness: Strength = 1.0,
        inflation: Strength = 1.0,
        process_share: Strength = 1.0,
        lag: Strength = 0.0,
        lag_decay: Strength = 0.8,
        hedge: Strength = 0.0,
        depth: int = 2,
    ) -> None:
        given = Constants(limit, outer_limit, steepness, sharpness, inflation, process_share, lag, lag_decay, hedge)
        super().__init__(**given._asdict())
        self.depth = check_count("depth", depth, 0)
        if depth > _DEEPEST:
            raise ValueError(f"depth must be at most {_DEEPEST}, not {depth}: the rule keeps 2 ** depth hypotheses")

    def forward(self, prediction: Prediction, obs: Tensor) -> Update:
        if (dtype := prediction.mean.dtype) != torch.float64:
            wide = self.forward(prediction.to(torch.float64), obs)
            return Update(*(part.to(dtype) for part in wide if part is not None), memory=wide.memory)  # type: ignore[misc]
        return self._update(prediction, obs, Constants(*(self._read(name, prediction.mean) for name in self._ranges)))

    def _update(self, prediction: Prediction, obs: Tensor, constants: Constants) -> Update:
        expect = partial(_Expected.of, count=2**self.depth, process_share=(share := constants.process_share))
        expected = (
            expect(prediction) if isinstance(share, Tensor) else prediction.once((_Expected, self.depth, share), expect)
        )
        split = _split(prediction, expected, obs, constants)
        before, after, any_reading = expected.center, split.center(), (expected.entries > 0).to(torch.float64)
        held_back = _beside(constants.lag_decay, 1) * before + _beside(constants.lag, 1) * (after - before)
        shift = self._allowed(prediction, split.center(constants.hedge) - held_back) * any_reading.unsqueeze(-1)
        kept = split._replace(offset=split.offset - shift.unsqueeze(-2)).merged(constants.inflation)
        suspicion = split.log_weight.softmax(-1)[..., 1::2].sum(-1) * any_reading
        return Update(prediction.mean + shift, symmetrize(kept.spread()), suspicion, kept.as_memory())

    def unreported(self, prediction: Prediction) -> Tensor:
        """(..., ds): how far the hypotheses' mean lies from the predicted one, which is 0 without `lag` and `hedge`."""
        return _Mixture.recalled(prediction, 2**self.depth, 0.0).center()

    def _allowed(self, prediction: Prediction, shift: Tensor) -> Tensor:
        """A subclass may move the reported mean less. The hypotheses stay where they are."""
        return shift


def _split(prediction: Prediction, expected: _Expected, obs: Tensor, constants: Constants) -> _Mixture:
    """Twice as many hypotheses: each after using the reading, and then after dismissing it."""
    (log_weight, offset, cov), own = expected.mixture, expected.correction
    innovation = prediction.innovation(obs).clamp(-expected.reach, expected.reach)
    misses = innovation.unsqueeze(-2) - matvec(prediction.emission.unsqueeze(-3), offset)
    misses = wrap(misses, prediction.angular_obs)
    honest = expected.log_peak - 0.5 * matvec(own.root.whitener, misses).square().sum(-1)
    surprise = wrap(innovation - matvec(prediction.emission, expected.center), prediction.angular_obs)
    worthless = _worthless(expected, matvec(prediction.correction.root.whitener, surprise), constants)
    evidence = _beside(constants.sharpness, 1) * (honest - worthless.unsqueeze(-1))
    log_weight = _interleave(log_weight + evidence, log_weight.expand_as(evidence), -1)
    return _Mixture(
        log_weight - _log_sum(log_weight).unsqueeze(-1),
        _interleave(offset + matvec(own.gain, misses), offset, -2),
        _interleave(own.cov, cov, -3),
    )


def _worthless(expected: _Expected, whitened: Tensor, constants: Constants) -> Tensor:
    """(...): log q, over the peak of the prediction's density.

    It is a sum of three kinds. A subtle reading looks honest, but is the likelier the more it would move the estimate,
    so a reading's weight falls gradually and leaves an attacker no edge to aim at. An aimed one is equally likely
    anywhere in the directions that move the estimate, and looks honest in the others. A wild one is equally likely
    anywhere, and its squared distance is shifted and scaled to the mean and the variance of χ²(1).
    """
    square, telling = whitened.square().sum(-1), (whitened * matvec(expected.focus, whitened)).sum(-1).clamp_min(0)
    subtle = square - constants.steepness * ((telling + _ROUNDING) / constants.limit**2).log()
    aimed = (square - telling).clamp_min(0) + constants.outer_limit**2
    wild = (constants.outer_limit**2 - 1) * expected.entries.sqrt() + expected.entries
    return _log_sum(-0.5 * join([x.unsqueeze(-1) for x in (subtle, aimed, wild)], -1))


def _normalized(matrix: Tensor) -> Tensor:
    return unit(matrix.flatten(-2)).unflatten(-1, matrix.shape[-2:])


def _interleave(even: Tensor, odd: Tensor, dim: int) -> Tensor:
    return join([even.unsqueeze(dim), odd.unsqueeze(dim)], dim).flatten(dim - 1, dim)


def _log_sum(logs: Tensor) -> Tensor:
    """`logsumexp` along the last axis, in operators that a tape knows."""
    largest = logs.detach().amax(-1, keepdim=True)
    return largest.squeeze(-1) + (logs - largest).exp().sum(-1).log()
