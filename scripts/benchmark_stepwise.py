"""The benchmark's single steps and extended filters, written once for each library that has them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from benchmark_cases import GRAVITY, INTERVAL, Problem, Work, swing


def step_advssm(problem: Problem) -> Work:
    import torch

    from advssm_torch import KalmanFilter, LinearGaussianSSM

    layer, readings = KalmanFilter(LinearGaussianSSM(**problem.matrices)), list(torch.tensor(problem.obs[0]))

    def run() -> dict[str, Any]:
        belief = layer.prior()
        for obs in readings:
            belief = layer.step(belief, obs)
        return belief._asdict()

    return run


def step_filterpy(problem: Problem) -> Work:
    from benchmark_peers import filterpy_model

    readings = list(problem.obs[0])

    def run() -> dict[str, Any]:
        model = filterpy_model(problem.matrices)
        for obs in readings:
            model.predict()
            model.update(obs)
        return {"mean": model.x, "cov": model.P}

    return run


def ekf_advssm(problem: Problem) -> Work:
    """Without Jacobians. `narrow` is an operation that the trace does not know."""
    import torch

    from advssm_torch import ExtendedKalmanFilter, NonlinearSSM

    obs, gravity = torch.tensor(problem.obs), torch.tensor(GRAVITY, dtype=torch.float64, requires_grad=True)

    def run() -> dict[str, Any]:
        model = NonlinearSSM(
            dynamics=lambda state, _: swing(torch, state, gravity if problem.gradient else GRAVITY),
            observation=lambda state, _: (state[..., :1] if problem.traceable else state.narrow(-1, 0, 1)).sin(),
            **problem.matrices,  # type: ignore[arg-type]
        )
        result = ExtendedKalmanFilter(model)(obs)
        if problem.gradient:
            return {"slope": torch.autograd.grad(result.log_likelihood.sum(), gravity)[0]}
        return result._asdict()

    return run


def ekf_dynamax(problem: Problem) -> Work:
    """Jitted and vmapped. Its prior is on the first observed state, so ours is moved one step ahead."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    given, obs = jax.tree.map(jax.numpy.asarray, (problem.matrices, problem.obs))

    def one(gravity: Any, series: Any) -> dict[str, Any]:
        def dynamics(state: Any) -> Any:
            return swing(jax.numpy, state, gravity)

        slope = jax.jacfwd(dynamics)(given["init_mean"])
        prior = dynamics(given["init_mean"]), slope @ given["init_cov"] @ slope.T + given["process_cov"]
        model = ParamsNLGSSM(*prior, dynamics, given["process_cov"], lambda s: jax.numpy.sin(s[:1]), given["obs_cov"])
        found = extended_kalman_filter(model, series, output_fields=["filtered_means", "filtered_covariances"])
        return {
            "mean": found.filtered_means,
            "cov": found.filtered_covariances,
            "log_likelihood": found.marginal_loglik,
        }

    def slope(gravity: Any, batch: Any) -> dict[str, Any]:
        return {"slope": jax.grad(lambda g: jax.vmap(one, (None, 0))(g, batch)["log_likelihood"].sum())(gravity)}

    run = jax.jit(slope if problem.gradient else jax.vmap(one, (None, 0)))
    return lambda: jax.block_until_ready(run(GRAVITY, obs))


def ekf_filterpy(problem: Problem) -> Work:
    """With Jacobians written by hand, and without the log-likelihood."""
    from filterpy.kalman import ExtendedKalmanFilter

    def run() -> dict[str, Any]:
        model, given, means = ExtendedKalmanFilter(2, 1), problem.matrices, []
        model.x, model.P, model.R = given["init_mean"], given["init_cov"], given["obs_cov"]
        for obs in problem.obs[0]:
            pull = -INTERVAL * GRAVITY * np.cos(model.x[0])
            slope = np.array([[1 + INTERVAL * pull, 0.99 * INTERVAL], [pull, 0.99]])
            model.x, model.P = swing(np, model.x), slope @ model.P @ slope.T + given["process_cov"]
            model.update(obs, lambda s: np.array([[np.cos(s[0]), 0]]), lambda s: np.sin(s[:1]))
            means.append(model.x)
        return {"mean": np.array(means)}

    return None if problem.gradient or len(problem.obs) > 1 else run


STEPS: dict[str, Callable[[Problem], Work]] = {"advssm": step_advssm, "filterpy": step_filterpy}
EXTENDED: dict[str, Callable[[Problem], Work]] = {
    "advssm": ekf_advssm,
    "dynamax": ekf_dynamax,
    "filterpy": ekf_filterpy,
}
