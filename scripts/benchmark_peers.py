"""The benchmark's linear smoothers and gradients, written once for each library.

Peers put the prior on the first observed state, so they get ours moved one step ahead.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from benchmark_cases import Problem, Work

LEARNED = ("transition", "emission", "process_cov", "obs_cov")


def _first_prior(matrices: dict[str, Any]) -> tuple[Any, Any]:
    transition = matrices["transition"]
    cov = transition @ matrices["init_cov"] @ transition.mT + matrices["process_cov"]
    return transition @ matrices["init_mean"], cov


def advssm(problem: Problem) -> Work:
    import torch

    from advssm_torch import KalmanFilter, LinearGaussianSSM, RTSSmoother

    obs = torch.tensor(problem.obs, device=problem.device, requires_grad=problem.gradient)
    matrices = {
        k: torch.tensor(v, device=problem.device, requires_grad=problem.gradient and k in LEARNED)
        for k, v in problem.matrices.items()
    }

    def smooth() -> dict[str, Any]:
        return RTSSmoother(LinearGaussianSSM(**matrices))(obs)._asdict()

    def differentiate() -> dict[str, Any]:
        total = KalmanFilter(LinearGaussianSSM(**matrices))(obs).log_likelihood.sum()
        found = torch.autograd.grad(total, [obs, *(matrices[name] for name in LEARNED)])
        return dict(zip(("obs", *LEARNED), found, strict=True))

    return differentiate if problem.gradient else smooth


def dynamax(problem: Problem, share_cov: bool = True) -> Work:
    """Jitted and vmapped, and spared from copying a covariance that all series share. It has no missing values."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, lgssm_smoother, make_lgssm_params

    if np.isnan(problem.obs).any():
        return None
    matrices, obs = jax.tree.map(jax.numpy.asarray, (problem.matrices, problem.obs))

    def parameters(given: dict[str, Any]) -> Any:
        names = ("transition", "process_cov", "emission", "obs_cov")
        return make_lgssm_params(*_first_prior(given), *(given[name] for name in names))

    def smooth_one(given: dict[str, Any], series: Any) -> dict[str, Any]:
        result = lgssm_smoother(parameters(given), series)
        return {
            "mean": result.smoothed_means,
            "cov": result.smoothed_covariances,
            "log_likelihood": result.marginal_loglik,
        }

    def total(learned: dict[str, Any]) -> Any:
        return jax.vmap(lambda series: lgssm_filter(parameters(matrices | learned), series).marginal_loglik)(
            learned["obs"]
        ).sum()

    if problem.gradient:
        gradient = jax.jit(jax.grad(total))
        return lambda: jax.block_until_ready(gradient({name: matrices[name] for name in LEARNED} | {"obs": obs}))
    axis = None if problem.shared else 0
    inputs = dict.fromkeys(matrices) | {"transition": axis}
    smooth = jax.jit(
        jax.vmap(smooth_one, (inputs, 0), {"mean": 0, "cov": axis if share_cov else 0, "log_likelihood": 0})
    )
    return lambda: jax.block_until_ready(smooth(matrices, obs))


def dynamax_plain(problem: Problem) -> Work:
    """Under a plain vmap, which writes out the covariances once for each series."""
    return dynamax(problem, False) if problem.shared and len(problem.obs) > 1 and not problem.gradient else None


def statsmodels(problem: Problem) -> Work:
    """One series after another, asked for nothing but the smoothed states and their covariances."""
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

    def smooth_one(index: int) -> tuple[Any, ...]:
        given = (
            problem.matrices
            if problem.shared
            else problem.matrices | {"transition": problem.matrices["transition"][index]}
        )
        size = len(given["init_mean"])
        model = KalmanSmoother(problem.obs.shape[-1], size, smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
        model.bind(problem.obs[index])
        model["transition"], model["design"], model["selection"] = given["transition"], given["emission"], np.eye(size)
        model["state_cov"], model["obs_cov"] = given["process_cov"], given["obs_cov"]
        model.initialize_known(*_first_prior(given))
        result = model.smooth()
        return result.smoothed_state.T, result.smoothed_state_cov.transpose(2, 0, 1), result.llf

    def smooth() -> dict[str, Any]:
        parts = zip(*map(smooth_one, range(len(problem.obs))), strict=True)
        return dict(zip(("mean", "cov", "log_likelihood"), parts, strict=True))

    return None if problem.gradient else smooth


def torch_kf(problem: Problem) -> Work:
    """Its smoother gives no log-likelihood, and is timed without one."""
    import torch
    from torch_kf import GaussianState, KalmanFilter

    if problem.too_long_for_python:
        return None
    matrices = {
        k: torch.tensor(v, requires_grad=problem.gradient and k in LEARNED) for k, v in problem.matrices.items()
    }
    obs = torch.tensor(problem.obs).transpose(0, 1).contiguous().unsqueeze(-1)
    has_gaps = bool(obs.isnan().any())

    def start() -> tuple[Any, Any]:
        mean, cov = matrices["init_mean"].expand(obs.shape[1], -1).unsqueeze(-1), matrices["init_cov"][None]
        cov = cov.expand(obs.shape[1], -1, -1) if has_gaps else cov
        return KalmanFilter(*(matrices[name] for name in LEARNED)), GaussianState(mean, cov)

    def smooth() -> dict[str, Any]:
        model, state = start()
        result = model.rts_smooth(model.filter(state, obs, update_first=False, return_all=True), inplace=True)
        return {"mean": result.mean[..., 0].transpose(0, 1), "cov": result.covariance.transpose(0, 1)}

    def differentiate() -> dict[str, Any]:
        (model, state), terms = start(), []
        for step in obs:
            state = model.predict(state)
            expected = model.project(state)
            terms.append(expected.log_likelihood(step))
            state = model.update(state, step, projection=expected)
        gradients = torch.autograd.grad(torch.stack(terms).sum(), [matrices[name] for name in LEARNED])
        return dict(zip(LEARNED, gradients, strict=True))

    return differentiate if problem.gradient else smooth


def simdkalman(problem: Problem) -> Work:
    """Timed without the log-likelihood, since it leaves out the constant. It takes one transition for all series."""
    from simdkalman import KalmanFilter

    def smooth() -> dict[str, Any]:
        given, (mean, cov) = problem.matrices, _first_prior(problem.matrices)
        model = KalmanFilter(given["transition"], given["process_cov"], given["emission"], given["obs_cov"])
        states = model.compute(problem.obs, 0, mean[..., None], cov, observations=False).smoothed.states
        return {"mean": states.mean, "cov": states.cov}

    return None if problem.gradient or problem.too_long_for_python or not problem.shared else smooth


def filterpy_model(given: dict[str, np.ndarray]) -> Any:
    from filterpy.kalman import KalmanFilter

    model = KalmanFilter(*given["emission"].T.shape)
    model.F, model.H, model.Q, model.R = (given[name] for name in LEARNED)
    model.x, model.P = given["init_mean"], given["init_cov"]
    return model


def filterpy(problem: Problem) -> Work:
    """Timed on one short series, without the log-likelihood."""

    def smooth() -> dict[str, Any]:
        model = filterpy_model(problem.matrices)
        mean, cov, *_ = model.rts_smoother(*model.batch_filter(problem.obs[0])[:2])
        return {"mean": mean, "cov": cov}

    return None if problem.gradient or problem.too_long_for_python or len(problem.obs) > 1 else smooth


def cuthbert(problem: Problem) -> Work:
    """Jitted and vmapped, in its sequential square-root form. It is timed as a smoother only."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from cuthbert import filter as run_filter
    from cuthbert import smoother as run_smoother
    from cuthbert.gaussian import kalman

    if problem.gradient:
        return None
    matrices, obs = jax.tree.map(jax.numpy.asarray, (problem.matrices, problem.obs))

    def smooth_one(given: dict[str, Any], series: Any) -> dict[str, Any]:
        process, sensor, prior = (
            jax.numpy.linalg.cholesky(given[f"{name}_cov"]) for name in ("process", "obs", "init")
        )

        def dynamics(_: Any) -> Any:
            return given["transition"], 0 * given["init_mean"], process

        def observation(reading: Any) -> Any:
            return given["emission"], jax.numpy.zeros_like(reading), sensor, reading

        forward = kalman.build_filter(given["init_mean"], prior, dynamics, observation)
        filtered = run_filter(forward, series, forward.init_prepare())
        smoothed = run_smoother(kalman.build_smoother(dynamics), filtered)
        cov = smoothed.chol_cov[1:] @ smoothed.chol_cov[1:].mT
        return {"mean": smoothed.mean[1:], "cov": cov, "log_likelihood": filtered.log_normalizing_constant[-1]}

    smooth = jax.jit(jax.vmap(smooth_one, (dict.fromkeys(matrices) | {"transition": None if problem.shared else 0}, 0)))
    return lambda: jax.block_until_ready(smooth(matrices, obs))


LIBRARIES: dict[str, Callable[[Problem], Work]] = {
    each.__name__: each
    for each in (advssm, dynamax, dynamax_plain, statsmodels, torch_kf, simdkalman, filterpy, cuthbert)
}
