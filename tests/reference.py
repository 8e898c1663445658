"""Random problems, and slow answers that share no code with the package."""

import mpmath
import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from advssm_torch import LinearGaussianSSM, TimeVarying

VARYING = ("transition", "emission", "process_cov", "obs_cov", "control", "feedthrough")


def random_matrices(rng, ds=3, do=2, da=2, batch=(), steps=None):
    lead = (*batch, *([steps] if steps else []))

    def cov(size, shape):
        factor = rng.normal(size=(*shape, size, size))
        return factor @ factor.swapaxes(-1, -2) / size + 0.1 * np.eye(size)

    transition = rng.normal(size=(*lead, ds, ds))
    matrices = {
        "transition": 0.95 * transition / np.linalg.norm(transition, 2, axis=(-2, -1), keepdims=True),
        "emission": rng.normal(size=(*lead, do, ds)),
        "process_cov": cov(ds, lead),
        "obs_cov": cov(do, lead),
        "init_mean": rng.normal(size=(*batch, ds)),
        "init_cov": cov(ds, batch),
    }
    if da:
        matrices |= {"control": rng.normal(size=(*lead, ds, da)), "feedthrough": rng.normal(size=(*lead, do, da))}
    return matrices


def build(matrices, varying=False, dtype=torch.float64):
    tensors = {name: torch.as_tensor(value, dtype=dtype, device="cpu") for name, value in matrices.items()}
    return LinearGaussianSSM(**{k: TimeVarying(v) if varying and k in VARYING else v for k, v in tensors.items()})


def problem(seed, steps=8, ds=3, do=2, da=2, varying=False, missing=0.0):
    rng = np.random.default_rng(seed)
    matrices = random_matrices(rng, ds, do, da, steps=steps if varying else None)
    obs = 2 * rng.normal(size=(steps, do))
    obs[rng.random(obs.shape) < missing] = np.nan
    return matrices, obs, rng.normal(size=(steps, da)) if da else None


class Dense:
    """The joint Gaussian of all states and observations of one series."""

    def __init__(self, matrices, obs, actions=None):
        steps, self.do = obs.shape
        self.ds, self.obs = len(matrices["init_mean"]), obs.ravel()
        each = {k: np.broadcast_to(v, (steps, *v.shape[-2:])) for k, v in matrices.items() if k in VARYING}
        mean, loading = matrices["init_mean"], np.eye(self.ds, self.ds * (steps + 1))
        means, loadings, obs_means = [], [], []
        for t in range(steps):
            mean = each["transition"][t] @ mean + (0 if actions is None else each["control"][t] @ actions[t])
            loading = each["transition"][t] @ loading + np.eye(self.ds, loading.shape[1], self.ds * (t + 1))
            obs_means.append(
                each["emission"][t] @ mean + (0 if actions is None else each["feedthrough"][t] @ actions[t])
            )
            means.append(mean)
            loadings.append(loading)
        loading, emission = np.vstack(loadings), block_diag(*each["emission"])
        self.state_mean, self.obs_mean = np.concatenate(means), np.concatenate(obs_means)
        self.state_cov = loading @ block_diag(matrices["init_cov"], *each["process_cov"]) @ loading.T
        self.cross = self.state_cov @ emission.T
        self.obs_cov = emission @ self.cross + block_diag(*each["obs_cov"])
        self.seen, self.step = ~np.isnan(self.obs), np.repeat(np.arange(steps), self.do)

    def gain(self, used):
        return np.linalg.solve(self.obs_cov[np.ix_(used, used)], self.cross[:, used].T).T

    def posterior(self, until=np.inf):
        used = self.seen & (self.step <= until)
        mean = self.state_mean + self.gain(used) @ (self.obs - self.obs_mean)[used]
        cov = (self.state_cov - self.gain(used) @ self.cross[:, used].T).reshape(
            -1, self.ds, len(mean) // self.ds, self.ds
        )
        return mean.reshape(-1, self.ds), np.einsum("titj->tij", cov)

    def filtered(self):
        beliefs = [[part[t] for part in self.posterior(t)] for t in np.unique(self.step)]
        return [np.stack(parts) for parts in zip(*beliefs, strict=True)]

    def log_likelihood(self):
        return multivariate_normal(self.obs_mean[self.seen], self.obs_cov[np.ix_(self.seen, self.seen)]).logpdf(
            self.obs[self.seen]
        )

    def left_out(self, steps):
        """The law of the listed steps' observations given the others, and their influence on those steps' states."""
        own = np.concatenate([np.flatnonzero(self.step == t) for t in steps])
        rest = self.seen & ~np.isin(self.step, steps)
        weights = np.linalg.solve(self.obs_cov[np.ix_(rest, rest)], self.obs_cov[rest][:, own]).T
        gain = np.zeros_like(self.cross)
        gain[:, self.seen] = self.gain(self.seen)
        return (
            self.obs_mean[own] + weights @ (self.obs - self.obs_mean)[rest],
            self.obs_cov[np.ix_(own, own)] - weights @ self.obs_cov[rest][:, own],
            gain.reshape(-1, self.ds, len(self.obs))[steps].reshape(-1, len(self.obs))[:, own],
        )


def exact_smoother(matrices, obs):
    """The textbook recursions with 80 digits."""
    with mpmath.workdps(80):
        a, f, w, v, mean, cov = (
            mpmath.matrix(np.asarray(matrices[name], float).tolist())
            for name in ("transition", "emission", "process_cov", "obs_cov", "init_mean", "init_cov")
        )
        beliefs = []
        for row in obs:
            mean, cov = a * mean, a * cov * a.T + w
            gain = cov * f.T * (f * cov * f.T + v) ** -1
            mean, cov = mean + gain * (mpmath.matrix(row.tolist()) - f * mean), cov - gain * f * cov
            beliefs.append((mean, cov))
        for t in range(len(obs) - 2, -1, -1):
            mean, cov = beliefs[t]
            ahead = a * cov * a.T + w
            gain = cov * a.T * ahead**-1
            beliefs[t] = (
                mean + gain * (beliefs[t + 1][0] - a * mean),
                cov + gain * (beliefs[t + 1][1] - ahead) * gain.T,
            )
        means, covs = (np.array([belief[i].tolist() for belief in beliefs], float) for i in (0, 1))
    return means[..., 0], covs


def relative_error(actual, expected):
    actual, expected = (np.asarray(x.detach() if isinstance(x, torch.Tensor) else x, float) for x in (actual, expected))
    assert actual.shape == expected.shape
    return np.abs(actual - expected).max() / (np.abs(expected).max() or 1.0)


def assert_close(actual, expected, tolerance=1e-8):
    assert relative_error(actual, expected) <= tolerance
