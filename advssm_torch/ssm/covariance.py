"""Covariances that users give: their check, and a form that an optimiser cannot push out of the definite cone."""

import torch
from torch import Tensor, nn

from advssm_torch._native import Kernel
from advssm_torch._support.checks import TensorLike, as_tensor, check_finite
from advssm_torch._support.torch_private import is_watched
from advssm_torch._support.waits import anywhere, is_checking
from advssm_torch.ssm.linalg import diagonal, eigvalsh, outer, root, symmetrize

_IS_PLAIN = Kernel("steps.is_plain_covariance", "nn->")


def check_covariance(name: str, cov: Tensor) -> None:
    """Require (..., n, n) to be symmetric positive semidefinite, up to rounding, whatever the units of each entry."""
    if not is_checking():
        return
    if (found := _IS_PLAIN(cov.detach() if cov.requires_grad else cov)) is not None:
        if found[0].numpy().all():
            return
        cov = cov[found[0] == 0]
    check_finite(name, cov)
    if is_watched() and root(cov).live.all() & (cov == cov.mT).all():  # a form that a tape can hold
        return
    slack = 100 * cov.shape[-1] * max(torch.finfo(cov.dtype).eps, 1e-13)
    cov = cov.detach().double()
    scale = outer(diagonal(cov).abs().sqrt())
    if anywhere((cov - cov.mT).abs() > 1e-3 * scale):
        raise ValueError(f"{name} is not symmetric")
    if anywhere(torch.linalg.cholesky_ex(cov).info):
        correlation = (symmetrize(cov) / scale).nan_to_num(0.0, 2.0, -2.0)
        if anywhere(eigvalsh(correlation) < -slack):
            raise ValueError(f"{name} is not positive semidefinite; to learn one, pass a LearnedCovariance")


class LearnedCovariance(nn.Module):
    """A covariance to be learned, which stays positive definite. Pass it in place of any covariance of a model.

    The parameter is a Cholesky factor with log-scaled rows and a unit diagonal, so a learning rate means the same in
    any units. Calling the module gives the covariance.

    Args:
        initial: the first value, (..., n, n), which must be positive definite.
        diagonal_only: learn only the variances, and keep the correlations.

    Example:
        >>> adv.LearnedCovariance([[4.0]])().item()
        4.0
    """

    def __init__(self, initial: TensorLike, *, diagonal_only: bool = False) -> None:
        super().__init__()
        device = initial.device if isinstance(initial, Tensor) else torch.device("cpu")
        cov = as_tensor("initial", initial, torch.float64, device).detach()
        if cov.dim() < 2 or cov.shape[-1] != cov.shape[-2]:
            raise ValueError(f"initial has shape {tuple(cov.shape)}; pass a covariance as (..., n, n)")
        check_covariance("initial", cov)
        factor, failed = torch.linalg.cholesky_ex(symmetrize(cov))
        if failed.any():
            raise ValueError("initial is singular; a learned covariance must start positive definite")
        self.log_scale = nn.Parameter(diagonal(factor).log())
        self.shear = nn.Parameter((factor / diagonal(factor).unsqueeze(-1)).tril(-1), requires_grad=not diagonal_only)

    def forward(self) -> Tensor:
        """The covariance, (..., n, n)."""
        scale = self.log_scale.exp()
        factor = self.shear.tril(-1) * scale.unsqueeze(-1) + torch.diag_embed(scale)
        return factor @ factor.mT
