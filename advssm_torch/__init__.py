"""Differentiable Kalman layers, attacks by plausible observations, and defenses against them.

The public surface is this `__all__` and that of `advssm_torch.rl`. Everything else may change.
"""

import ast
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
    "Hypotheses",
    "KalmanFilter",
    "LearnedCovariance",
    "LinearGaussianSSM",
    "MEWMA",
    "ModelSet",
    "NonlinearSSM",
    "NormBall",
    "Objective",
    "OnlineAttack",
    "PGD",
    "PlausibleEntries",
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
    from advssm_torch._support.waits import value_checks
    from advssm_torch.attacks.knowledge import ModelSet
    from advssm_torch.attacks.online import OnlineAttack, RandomAttack
    from advssm_torch.attacks.state import StateAttack
    from advssm_torch.attacks.sustained import SustainedAttack
    from advssm_torch.attacks.targeted import RewardPoisoning, TargetAttack
    from advssm_torch.defenses.clipping import DirectionalClip, Huber
    from advssm_torch.defenses.detectors import CUSUM, MEWMA, Detector, WindowedChiSquare
    from advssm_torch.defenses.directional import DirectionalCovariance
    from advssm_torch.defenses.gate import Gate
    from advssm_torch.defenses.hypotheses import Hypotheses
    from advssm_torch.defenses.risk import GradientRisk, ThresholdRisk
    from advssm_torch.defenses.rule_file import load_rule
    from advssm_torch.defenses.wolf import WoLFIMQ, WoLFTMD
    from advssm_torch.filters.affine import affine_coefficients
    from advssm_torch.filters.exposed import ExposedObservation
    from advssm_torch.filters.influence import leave_one_out
    from advssm_torch.filters.layers import (
        ExtendedKalmanFilter,
        ExtendedRTSSmoother,
        KalmanFilter,
        RTSSmoother,
        UnscentedKalmanFilter,
        UnscentedRTSSmoother,
    )
    from advssm_torch.filters.likelihood import fit
    from advssm_torch.filters.rules import Update, UpdateRule, kalman_update
    from advssm_torch.filters.series import Posterior
    from advssm_torch.objectives.base import Objective, StateShift
    from advssm_torch.objectives.returns import substitution_error_bound
    from advssm_torch.objectives.target import TargetFunction
    from advssm_torch.solvers.pgd import PGD
    from advssm_torch.solvers.search import Search
    from advssm_torch.ssm.belief import Belief, Prediction
    from advssm_torch.ssm.covariance import LearnedCovariance
    from advssm_torch.ssm.ellipsoid import Ellipsoid
    from advssm_torch.ssm.linear import LinearGaussianSSM
    from advssm_torch.ssm.model import TimeVarying
    from advssm_torch.ssm.nonlinear import NonlinearSSM
    from advssm_torch.ssm.reach import NormBall, PlausibleEntries
else:
    # A name is imported at its first use, so the command can start its workers before torch loads.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'advssm_torch' has no attribute {name!r}")
        imports = [x for x in ast.walk(ast.parse(__loader__.get_source(__name__))) if isinstance(x, ast.ImportFrom)]
        home = next(x.module for x in imports if any(alias.name == name for alias in x.names))
        return globals().setdefault(name, getattr(import_module(home), name))

    def __dir__() -> list[str]:
        return sorted({*__all__, *globals()})
