"""Missing readings, and the padding that lies under them. Neither may reach a result or a gradient."""

import torch
from torch import Tensor

from advssm_torch._support.torch_private import is_transformed
from advssm_torch._support.waits import anywhere, surely
from advssm_torch.ssm.belief import Belief, Linearization, Prediction
from advssm_torch.ssm.linalg import identity
from advssm_torch.ssm.model import StateSpaceModel, Time
from advssm_torch.ssm.nonlinear import NonlinearSSM
from advssm_torch.ssm.scan import time_first

_ARBITRARY = 0.7390851  # an action or a state at which no ordinary function is special
_ADVICE = "they may pad only what belongs to a missing reading, or to the steps after a series' last one"


def fill_gaps(prediction: Prediction, obs: Tensor, observed: Tensor | None) -> tuple[Prediction, Tensor]:
    """A prediction and an observation without NaN that come to the same as leaving the missing entries out."""
    if observed is None:
        return prediction, obs
    prediction = prediction.restricted(observed)
    return prediction, torch.where(observed, obs, prediction.obs_mean)


def linearize_beside_gaps(
    model: StateSpaceModel, belief: Belief, action: Tensor | None, t: Time, observed: Tensor | None
) -> Linearization:
    """The sensor's linearisation, which may be singular at a missing entry, as the range to a beacon at the state is.

    Autograd would spread 0 · ∞ from there to everything. So derivatives are taken a rounding error away from the point.
    """
    exact = model.linearize_emission(belief, action, t)
    if observed is None or not isinstance(model, NonlinearSSM) or model.observation is None:
        return exact
    sound = (exact.value + exact.jacobian.sum(-1)).isfinite().all(-1, keepdim=True)
    if not (exact.value.requires_grad or is_transformed()) and surely(sound):
        return exact
    whole = observed.all(-1, keepdim=True)
    mean = belief.mean + torch.where(whole, 0.0, _nudge(belief.mean))
    if action is not None:
        action = action + torch.where(whole | sound, 0.0, _nudge(action))
    near = model.linearize_emission(Belief(mean, belief.cov), action, t)
    value, jacobian = (
        torch.where(there.isfinite(), there.detach() + (here - here.detach()), here)
        for there, here in zip(exact[:2], near[:2], strict=True)
    )
    return Linearization(value, jacobian, near.noise_cov)


def _nudge(point: Tensor) -> Tensor:
    entries = torch.arange(1, 1 + point.shape[-1], dtype=point.dtype, device=point.device)
    return 4e-16 * point.detach().abs() + 1e-30 * entries.sqrt()


@torch.no_grad()
def check_padding(
    model: StateSpaceModel, obs: Tensor, actions: Tensor | None, batch: tuple[int, ...], t: slice, *, may_end: bool
) -> None:
    """Require that NaN in `actions` (..., T, da) and at the model's steps `t` bears on no reading in `obs`."""
    observed = ~obs.isnan()
    running = (observed.any(-1).flip(-1).cumsum(-1).flip(-1) > 0) | (not may_end)
    for name in model.padded:
        used = running[..., None, None]
        if name in ("emission", "feedthrough", "obs_cov"):
            used = observed.unsqueeze(-1) & (observed.unsqueeze(-2) if name == "obs_cov" else True)
        if anywhere(~model.given(name)[..., t, :, :].isfinite() & used):
            raise ValueError(f"{name} has NaN or infinite entries at a step that needs it; {_ADVICE}")
    if actions is None or not anywhere(~actions.isfinite().all(-1) & running):
        return
    rank = len(batch)
    state = time_first(model.prior(torch.float64).mean.unsqueeze(-2), 1, rank).expand(obs.shape[-2], *batch, -1)
    belief = Belief(state + _ARBITRARY, identity(model.state_dim, state))
    matrices = {
        name: time_first(x[..., t, :, :] if name in model.time_varying else x, 2, rank)
        for name, x in model.step_matrices().items()
    }
    running, observed = time_first(running.unsqueeze(-1), 1, rank), time_first(observed, 1, rank)

    def effects(filling: float) -> list[Tensor]:
        filled = time_first(actions.double().nan_to_num(filling, filling, filling), 1, rank)
        both = model.linearize_transition(belief, filled, matrices), model.linearize_emission(belief, filled, matrices)
        return [part.value + part.noise_cov.diagonal(0, -2, -1) for part in both]

    changes = zip(effects(0.0), effects(_ARBITRARY), (running, observed), strict=True)
    if any(anywhere((one != other) & used) for one, other, used in changes):
        raise ValueError(f"actions has NaN or infinite entries at a step that needs it; {_ADVICE}")
