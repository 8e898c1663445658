"""The benchmark's single steps and extended filters, written once for each library that has them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from benchmark_cases import GRAVITY, INTERVAL, Problem, Work, move, sense, swing


def step_advssm(problem: Problem) -> Work:
    import torch

    from advssm_torch import KalmanFilter, LinearGaussianSSM

    layer, readings = (
        KalmanFilter(LinearGaussianSSM(**problem.matrices)).to(problem.device),
        list(torch.tensor(problem.obs[0], device=problem.device)),
    )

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
    """Without Jacobians. The gradient is by the weights, both noises and the readings."""
    import torch

    from advssm_torch import ExtendedKalmanFilter, Huber, NonlinearSSM

    given: dict[str, Any] = problem.matrices | problem.weights | {"obs": problem.obs}
    learned = [*problem.weights, "process_cov", "obs_cov", "obs"] * problem.gradient
    given = {k: torch.tensor(x, device=problem.device, requires_grad=k in learned) for k, x in given.items()}

    def build() -> ExtendedKalmanFilter:
        model = NonlinearSSM(
            dynamics=lambda state, _: move(torch, state, given),
            observation=lambda state, _: sense(torch, state, given),
            **{name: given[name] for name in problem.matrices},
        )
        method = "relaxation" if problem.variant == "no tape" and problem.device == "cpu" else "auto"
        return ExtendedKalmanFilter(model, Huber() if problem.variant == "Huber" else None, method=method)

    def run() -> dict[str, Any]:
        result = build()(given["obs"])
        if not problem.gradient:
            return result._asdict()
        return dict(
            zip(learned, torch.autograd.grad(result.log_likelihood.sum(), [given[k] for k in learned]), strict=True)
        )

    def step() -> dict[str, Any]:
        belief, means = layer.prior(), []
        for obs in given["obs"][0]:
            means.append((belief := layer.step(belief, obs)).mean)
        return {"mean": torch.stack(means)}

    layer = build()
    return step if problem.work.endswith("step") else run


def ekf_dynamax(problem: Problem) -> Work:
    """Jitted and vmapped. Its prior is on the first observed state, so ours is moved one step ahead."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    fixed = jax.tree.map(jax.numpy.asarray, problem.matrices | problem.weights | {"obs": problem.obs})
    learned = {name: fixed[name] for name in (*problem.weights, "process_cov", "obs_cov", "obs")}

    def whole(changes: dict[str, Any]) -> dict[str, Any]:
        given = fixed | changes
        dynamics, observation = (partial(function, jax.numpy, weights=given) for function in (move, sense))
        slope = jax.jacfwd(dynamics)(given["init_mean"])
        prior = dynamics(given["init_mean"]), slope @ given["init_cov"] @ slope.T + given["process_cov"]
        model = ParamsNLGSSM(*prior, dynamics, given["process_cov"], observation, given["obs_cov"])
        fields = ["filtered_means", "filtered_covariances"]
        found = jax.vmap(lambda series: extended_kalman_filter(model, series, output_fields=fields))(given["obs"])
        return {
            "mean": found.filtered_means,
            "cov": found.filtered_covariances,
            "log_likelihood": found.marginal_loglik,
        }

    run = jax.jit(jax.grad(lambda changes: whole(changes)["log_likelihood"].sum()) if problem.gradient else whole)
    return None if problem.work.endswith("step") else lambda: jax.block_until_ready(run(learned))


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
