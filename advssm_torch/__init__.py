"""Differentiable Kalman layers, attacks by plausible observations, and defenses against them.

The public surface is this `__all__` and that of `advssm_torch.rl`. Everything else may change.
"""

# ruff: noqa: F403, F405
from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Belief",
    "CUSUM",
    "Detector",
    "DirectionalClip",
    "DirectionalCovariance",
    "Ellipsoid",
    "ExposedObservation",
    "ExtendedKalmanFilter",
    "ExtendedRTSSmoother",
    "Gate",
    "GradientRisk",
    "Huber",
    "KalmanFilter",
    "LearnedCovariance",
    "LinearGaussianSSM",
    "MEWMA",
    "ModelSet",
    "NonlinearSSM",
    "Objective",
    "OnlineAttack",
    "PGD",
    "Posterior",
    "Prediction",
    "RTSSmoother",
    "RandomAttack",
    "RewardPoisoning",
    "Search",
    "StateAttack",
    "StateShift",
    "SustainedAttack",
    "TargetAttack",
    "TargetFunction",
    "ThresholdRisk",
    "TimeVarying",
    "UnscentedKalmanFilter",
    "UnscentedRTSSmoother",
    "Update",
    "UpdateRule",
    "WindowedChiSquare",
    "WoLFIMQ",
    "WoLFTMD",
    "affine_coefficients",
    "fit",
    "kalman_update",
    "leave_one_out",
    "load_rule",
    "substitution_error_bound",
    "value_checks",
]

if TYPE_CHECKING:
    from advssm_torch._public import *
else:
    # torch is imported at the first use of a name, so the command can read its arguments and start its workers first.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'advssm_torch' has no attribute {name!r}")
        return globals().setdefault(name, getattr(import_module("advssm_torch._public"), name))

    def __dir__() -> list[str]:
        return sorted({*__all__, *globals()})
