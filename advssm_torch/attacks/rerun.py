"""The smoothed beliefs under replaced observations: by the linearisation, or by running the true smoother again."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from advssm_torch.attacks.knowledge import Opening
from advssm_torch.filters.layers import ExtendedRTSSmoother
from advssm_torch.filters.methods.stepwise import predict_next
from advssm_torch.filters.rules import UpdateRule, kalman_update
from advssm_torch.filters.series import Series
from advssm_torch.ssm.belief import Belief
from advssm_torch.ssm.linear import LinearGaussianSSM
from advssm_torch.ssm.model import StateSpaceModel
from advssm_torch.ssm.probing import probes_near

Beliefs = Callable[[Tensor], list[Belief]]  # from observations (..., n) to each model's belief at the attacked steps


def is_affine(models: Sequence[StateSpaceModel], rule: UpdateRule) -> bool:
    """Whether the estimates are affine in the observations, so that the linearisation is exact."""
    return rule is kalman_update and all(isinstance(model, LinearGaussianSSM) for model in models)


def takes_candidates(model: StateSpaceModel, series: Series) -> bool:
    """Whether the model takes many candidates at once, with gradients. Functions with their own Jacobians need not."""
    mean, cov = model.prior(torch.float64)
    mean, action = (
        mean.expand(*series.batch, -1),
        None if series.actions is None else series.actions[..., 0, :].double(),
    )
    if not model.takes_batches(
        probes_near(mean)[:3], None if action is None else action.expand(3, *mean.shape[:-1], -1)
    ):
        return False
    try:
        with torch.enable_grad():
            predict_next(model, Belief(mean.detach().clone().requires_grad_(), cov), action, 0)
    except RuntimeError as error:
        if "numpy()" not in str(error):
            raise
        return False
    return True


def by_linearization(opening: Opening) -> Beliefs:
    covs = [opening.per_step(each.smoothed.cov, 2) for each in opening.exposures]

    def beliefs(obs: Tensor) -> list[Belief]:
        means = (opening.per_step(opening.belief(each, obs).mean, 1) for each in opening.exposures)
        return [Belief(mean, cov) for mean, cov in zip(means, covs, strict=True)]

    return beliefs


def by_rerun(opening: Opening, models: Sequence[StateSpaceModel], rule: UpdateRule) -> Beliefs:
    layers = [ExtendedRTSSmoother(model, rule) for model in models]

    def beliefs(obs: Tensor) -> list[Belief]:
        found = (_rerun(layer, opening.series, opening.steps, obs) for layer in layers)
        return [Belief(opening.per_step(mean, 1), opening.per_step(cov, 2)) for mean, cov in found]

    return beliefs


def _rerun(layer: ExtendedRTSSmoother, series: Series, steps: list[int] | None, obs: Tensor) -> Belief:
    """The belief (..., k, ·) at the attacked steps, given observations (..., n) rounded to the data's dtype."""
    clean, obs = series.obs.double(), obs.to(series.obs.dtype).double()
    if steps is not None:
        obs = obs.unflatten(-1, (len(steps), -1))
        spoofed = clean.expand(*obs.shape[:-2], -1, -1).clone()
        spoofed[..., steps, :] = obs
        mean, cov, _ = layer(torch.where(clean.isnan(), torch.nan, spoofed), series.actions)
        return Belief(mean[..., steps, :], cov[..., steps, :, :])
    # Each step is attacked in a copy of its own. The copies lead, so that the model's batch still broadcasts.
    own = torch.eye(series.length, dtype=torch.bool, device=obs.device)
    own = own.reshape(series.length, *(1,) * (obs.dim() - 2), series.length, 1)
    mean, cov, _ = layer(torch.where(own & ~clean.isnan(), obs, clean), series.actions)
    mean, cov = mean.diagonal(0, 0, -2).movedim(-1, -2), cov.diagonal(0, 0, -3).movedim(-1, -3)
    return Belief(mean.unsqueeze(-2), cov.unsqueeze(-3))
