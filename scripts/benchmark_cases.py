"""The benchmark's problems. Everything is in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Work = Callable[[], dict[str, Any]] | None  # the call that is timed, or None where a library sits a row out

INTERVAL, GRAVITY = 0.05, 9.81  # of the pendulum


class Case(NamedTuple):
    """`work` is "smooth", "gradient", "step", "ekf", "ekf gradient" or "ekf step"."""

    work: str
    series: int
    steps: int
    state: int = 4
    observed: int = 2
    variant: str = ""

    def __str__(self) -> str:
        return f"{self.work}, {self.series:,} × {self.steps:,}, {self.state}/{self.observed} {self.variant}".strip()

    def problem(self) -> "Problem":
        rng = np.random.default_rng(0)
        if not self.work.startswith("ekf"):
            return self._linear(rng)
        return self._pendulum(rng) if self.state == 2 else self._network(rng)

    def _network(self, rng: np.random.Generator) -> "Problem":
        """Dense dynamics, through 32 hidden units or none, and a linear sensor."""
        linear, hidden = self._linear(rng), 32 if self.variant == "a network" else self.state
        weights = {"inner": rng.normal(size=(self.state, hidden)) / self.state**0.5, "bias": rng.normal(size=hidden)}
        if self.variant == "a network":
            weights["outer"] = rng.normal(size=(hidden, self.state)) / hidden**0.5
        weights["sensor"] = linear.matrices.pop("emission").T
        del linear.matrices["transition"]
        return linear._replace(variant=self.variant, weights=weights)

    def _linear(self, rng: np.random.Generator) -> "Problem":
        """Random systems whose transition has spectral radius 0.95."""
        transition = rng.normal(size=(*[self.series] * (self.variant == "a transition each"), self.state, self.state))
        matrices = {
            "transition": 0.95 * transition / np.abs(np.linalg.eigvals(transition)).max(-1)[..., None, None],
            "emission": rng.normal(size=(self.observed, self.state)),
            "process_cov": 0.1 * np.eye(self.state),
            "obs_cov": 0.5 * np.eye(self.observed),
            "init_mean": np.zeros(self.state),
            "init_cov": np.eye(self.state),
        }
        obs = rng.normal(size=(self.series, self.steps, self.observed))
        if self.variant == "10% missing":
            obs[rng.random(obs.shape[:2]) < 0.1] = np.nan
        return Problem(self.work, matrices, obs)

    def _pendulum(self, rng: np.random.Generator) -> "Problem":
        """A damped pendulum under random kicks, of which the sine of the angle is seen."""
        matrices = {
            "process_cov": np.diag([1e-4, 1e-2]),
            "obs_cov": np.array([[0.1]]),
            "init_mean": np.array([1.0, 0.0]),
            "init_cov": 0.1 * np.eye(2),
        }
        state, obs = np.tile(matrices["init_mean"], (self.series, 1)), []
        for _ in range(self.steps):
            state = swing(np, state) + rng.normal(size=state.shape) @ np.sqrt(matrices["process_cov"])
            obs.append(np.sin(state[:, :1]) + rng.normal(size=(self.series, 1)) @ np.sqrt(matrices["obs_cov"]))
        return Problem(self.work, matrices, np.stack(obs, 1), self.variant, {"gravity": np.array(GRAVITY)})


class Problem(NamedTuple):
    work: str
    matrices: dict[str, np.ndarray]  # the transition may have a leading axis, one for each series
    obs: np.ndarray  # (series, steps, do)
    variant: str = ""
    weights: dict[str, np.ndarray] = {}  # of a nonlinear model
    device: str = "cpu"  # ours; the peers stay where they are installed to run

    @property
    def gradient(self) -> bool:
        return self.work.endswith("gradient")

    @property
    def shared(self) -> bool:
        return self.matrices["transition"].ndim == 2

    @property
    def too_long_for_python(self) -> bool:
        """A library that loops over these steps in Python takes seconds, and is far from the fastest."""
        return self.obs.shape[1] >= 10_000


def move(library: Any, state: Any, weights: dict[str, Any]) -> Any:
    """The dynamics of a nonlinear problem."""
    if "gravity" in weights:
        return swing(library, state, weights["gravity"])
    hidden = library.tanh(state @ weights["inner"] + weights["bias"])
    return 0.9 * state + 0.1 * (hidden @ weights["outer"] if "outer" in weights else hidden)


def sense(library: Any, state: Any, weights: dict[str, Any]) -> Any:
    return state @ weights["sensor"] if "sensor" in weights else library.sin(state[..., :1])


def swing(library: Any, state: Any, gravity: Any = GRAVITY) -> Any:
    """The pendulum's step, in NumPy, torch or JAX."""
    angle, rate = state[..., 0], state[..., 1]
    rate = 0.99 * rate - INTERVAL * gravity * library.sin(angle)
    return library.stack([angle + INTERVAL * rate, rate], -1)


CASES = [
    Case("step", 1, 1000, 5, 3),
    Case("smooth", 1, 50),
    Case("smooth", 1, 100_000),
    Case("smooth", 1000, 200),
    Case("smooth", 10_000, 12, 2, 2),
    Case("smooth", 64, 500, 32, 16),
    Case("smooth", 1000, 100, variant="a transition each"),
    Case("smooth", 1, 100_000, variant="10% missing"),
    Case("smooth", 1000, 100, variant="10% missing"),
    Case("gradient", 1, 10_000),
    Case("gradient", 1000, 100),
    Case("ekf", 1, 2000, 2, 1),
    Case("ekf", 250, 500, 2, 1),
    Case("ekf", 1, 2000, 2, 1, "no tape"),
    Case("ekf", 250, 500, 2, 1, "no tape"),
    Case("ekf gradient", 1, 500, 2, 1),
    Case("ekf gradient", 1, 5000, 2, 1),
    Case("ekf gradient", 100, 200, 2, 1),
    Case("ekf gradient", 32, 200, 4, 2, "a network"),
    Case("ekf gradient", 1, 1000, 15, 6),
    Case("ekf gradient", 1, 2000, 2, 1, "Huber"),
    Case("ekf step", 1, 1000, 2, 1),
]
SCALING = [
    (Case("smooth", 1, 100_000), Case("smooth", 1, 1_000_000)),
    (Case("smooth", 1, 100_000, variant="10% missing"), Case("smooth", 1, 1_000_000, variant="10% missing")),
    (Case("smooth", 1000, 200), Case("smooth", 10_000, 200)),
    (Case("smooth", 1000, 100, variant="a transition each"), Case("smooth", 10_000, 100, variant="a transition each")),
    (Case("ekf", 1, 2000, 2, 1, "no tape"), Case("ekf", 1, 20_000, 2, 1, "no tape")),
    (Case("ekf gradient", 1, 5000, 2, 1), Case("ekf gradient", 1, 50_000, 2, 1)),
]
