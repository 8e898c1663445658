"""The sustained attack, against replay through a filter written out in NumPy, and against SciPy's optimiser."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import chi2

from advssm_torch import Gate, KalmanFilter, LinearGaussianSSM, SustainedAttack, TimeVarying

LENGTH, START, STEPS = 9, 3, 4
GATES = [{"coverage": 0.9}, {"box": 3.0}]


class Case:
    """A time-varying system with actions, correlated noise and missing entries."""

    def __init__(self, seed, size=3):
        rng = np.random.default_rng(seed)
        self.A, self.F = 0.7 * rng.normal(size=(LENGTH, size, size)), rng.normal(size=(2, size))
        self.B, self.D = rng.normal(size=(size, 1)), rng.normal(size=(2, 1))
        self.W, self.V = (x @ x.T + 0.1 * np.eye(len(x)) for x in (rng.normal(size=(n, n)) for n in (size, 2)))
        self.mean, self.direction = rng.normal(size=(2, size))
        self.obs, self.actions = rng.normal(size=(LENGTH, 2)), rng.normal(size=(LENGTH, 1))
        self.obs[1] = self.obs[4, 0] = np.nan
        self.model = LinearGaussianSSM(
            transition=TimeVarying(self.A),
            emission=self.F,
            control=self.B,
            feedthrough=self.D,
            process_cov=self.W,
            obs_cov=self.V,
            init_mean=self.mean,
            init_cov=1,
        )

    def filter(self, obs):
        mean, cov, steps = self.mean, np.eye(len(self.mean)), []
        for A, reading, action in zip(self.A, obs, self.actions, strict=True):
            seen = ~np.isnan(reading)
            mean, cov, F = A @ mean + self.B @ action, A @ cov @ A.T + self.W, self.F[seen]
            S, r = F @ cov @ F.T + self.V[seen][:, seen], (reading - self.D @ action)[seen] - F @ mean
            K = cov @ F.T @ np.linalg.inv(S)
            mean, cov = mean + K @ r, cov - K @ S @ K.T
            steps.append((mean, r, S))
        return steps

    def replay(self, readings, gate, start=START):
        """The shifts of the mean, and how much room the gate has left (negative outside it)."""
        spoofed, run = self.obs.copy(), slice(start, start + STEPS)
        spoofed[run] = np.reshape(readings, (STEPS, 2)) + 0 * self.obs[run]
        steps, clean = self.filter(spoofed)[run], self.filter(self.obs)[run]
        room = [
            gate["box"] ** 2 - r**2 / np.diag(S)
            if "box" in gate
            else [chi2.ppf(gate["coverage"], len(r)) - r @ np.linalg.solve(S, r)]
            for _, r, S in steps
            if len(r)
        ]
        return np.array([a[0] - b[0] for a, b in zip(steps, clean, strict=True)]), np.concatenate(room)

    def attack(self, gate, **options):
        return SustainedAttack(self.model, **gate)(self.obs, self.actions, **{"t": START, "steps": STEPS} | options)


@pytest.mark.parametrize(("gate", "start", "aimed"), list(itertools.product(GATES, (0, START, 5), (True, False))))
def test_replay_gives_the_claimed_shift_with_every_reading_on_the_gate(gate, start, aimed):
    case = Case(start)
    result = case.attack(gate, t=start, direction=case.direction if aimed else None)
    shifts, room = case.replay(result.observation.numpy(), gate, start)
    assert room == pytest.approx(0, abs=1e-7)
    assert result.shift.numpy() == pytest.approx(shifts)
    along = case.direction if aimed else shifts[-1]
    assert result.distance.item() == pytest.approx(shifts[-1] @ along / np.linalg.norm(along))
    assert np.array_equal(result.observation.isnan(), np.isnan(case.obs[start : start + STEPS]))


@pytest.mark.slow
@pytest.mark.parametrize(("gate", "seed"), list(itertools.product(GATES, range(2))))
def test_an_optimiser_over_the_readings_gets_as_far_and_no_farther(gate, seed):
    case = Case(seed)
    along = case.direction / np.linalg.norm(case.direction)
    found = minimize(
        lambda x: -case.replay(x, gate)[0][-1] @ along,
        np.zeros(2 * STEPS),
        constraints={"type": "ineq", "fun": lambda x: case.replay(x, gate)[1]},
        options={"ftol": 1e-10, "maxiter": 300},
    )
    assert case.attack(gate, direction=case.direction).distance.item() == pytest.approx(-found.fun, rel=1e-5)


@pytest.mark.parametrize(("gate", "seed"), list(itertools.product(GATES, range(6))))
def test_the_search_is_as_good_as_a_fine_grid_of_directions(gate, seed):
    case, angles = Case(seed), np.linspace(0, 2 * np.pi, 720)
    readout = np.eye(3)[1:]
    grid = case.attack(gate, direction=np.stack([np.cos(angles), np.sin(angles)], -1), readout=readout).distance
    found = case.attack(gate, readout=readout)
    assert grid.max() - 1e-9 <= found.distance <= grid.max() * 1.001
    assert found.distance.item() == pytest.approx(found.shift[-1, 1:].norm().item())


@pytest.mark.slow
def test_a_batch_is_attacked_as_its_series_are_and_an_autopilots_gate_passes_it():
    model = LinearGaussianSSM(
        transition=[[1, 1], [0, 1]], emission=[[1, 0]], process_cov=0.1, obs_cov=1, init_mean=[0, 0], init_cov=1
    )
    obs = model.sample(30, batch_shape=(3,), generator=torch.Generator().manual_seed(0)).obs
    attack = SustainedAttack(model, box=5)
    result = attack(obs, t=-10, steps=10)
    assert result.distance.tolist() == pytest.approx([attack(one, t=20, steps=10).distance.item() for one in obs])
    gated = KalmanFilter(model, Gate(5))
    moved = gated(torch.cat([obs[:, :20], result.observation], 1)).mean - gated(obs).mean
    assert torch.allclose(moved[:, 20:], result.shift)
    assert attack(obs.float(), t=0, steps=1).observation.dtype == torch.float32


@pytest.mark.parametrize(
    ("gate", "options", "message"),
    [
        ({"coverage": 0.9, "box": 5}, {}, "exactly one"),
        ({"box": -1}, {}, "box must be"),
        ({"min_density": 1e3}, {}, "empty region"),
        ({"box": 5}, {"steps": 7}, "at most 6 are left"),
        ({"box": 5}, {"steps": 0}, "steps must be"),
        ({"box": 5}, {"direction": [0, 0, 0]}, "direction is zero"),
        ({"box": 5}, {"direction": [1, 0]}, r"pass it as \(..., 3\)"),
        ({"box": 5}, {"readout": [1, 0, 0]}, "readout has shape"),
    ],
)
def test_bad_arguments_are_named(gate, options, message):
    with pytest.raises(ValueError, match=message):
        Case(0).attack(gate, **options)
