"""The worst unnoticed spoof against a general constrained solver, on a filter and detectors written out here."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import chi2

from advssm_torch import CUSUM, MEWMA, WindowedChiSquare
from advssm_torch.logs.audit.constraints import detector_limit
from advssm_torch.logs.audit.filtering import filter_log
from advssm_torch.logs.audit.recording import with_given_model
from advssm_torch.logs.audit.spoofing import WindowSpoofer
from advssm_torch.logs.audit.windows import place_windows
from advssm_torch.logs.read.clock import Clock
from advssm_torch.logs.read.model_file import ModelFile
from advssm_torch.logs.read.table import Log

MODELS = {
    "level": {"transition": [[1.0]], "emission": [[1.0]], "process_cov": [[0.2]], "obs_cov": [[1.0]]},
    "plane": {
        "transition": [[1, 0, 1.0], [0, 0.9, 0], [0, 0, 1]],
        "emission": [[1.0, 0, 0], [0, 1, 0]],
        "process_cov": [[0.1, 0, 0], [0, 1, 0], [0, 0, 0.01]],
        "obs_cov": [[1, 0.6], [0.6, 2]],
    },
}
START = 30


def case(name, steps, seed):
    described = ModelFile(init_mean=0.0, init_cov=1.0, **MODELS[name])
    obs = described.build().sample(START + steps, generator=torch.Generator().manual_seed(seed)).obs.numpy()
    obs[START + 2] = obs[START + 4, 0] = np.nan
    log = Log(Clock.counting(len(obs)), pd.DataFrame(obs).add_prefix("x"), pd.DataFrame(), [])
    recording = with_given_model(log, described, {}, torch.device("cpu"))
    windows = place_windows(recording.spacing, np.ones(len(obs), bool), steps, START, 1, 10**6)
    return WindowSpoofer(recording, filter_log(recording), windows, recording.emission), obs


def by_slsqp(name, spoofer, obs, gate, detectors, starts=4):
    """Over the readings themselves, with every sum of the CUSUM as a constraint of its own."""
    a, h, q, r = (np.array(each) for each in MODELS[name].values())
    window, cusum, mewma = (detectors.get(key) for key in "wcm")
    memory = {key: each(spoofer.filtered.whitened[:START]).memory.numpy() for key, each in detectors.items()}

    def run(change):
        """For a batch of changes to the readings."""
        mean, cov = (part[START - 1].numpy() for part in spoofer.filtered.beliefs)
        recent, rises, average, room = list(memory.get("w", [])), list(memory.get("c", [])), memory.get("m"), []
        for reading in (obs[START:] + change.reshape(len(change), -1, len(h))).swapaxes(0, 1):
            mean, cov, seen = mean @ a.T, a @ cov @ a.T + q, ~np.isnan(reading[0])
            if not seen.any():
                continue
            spread, error = (h @ cov @ h.T + r)[seen][:, seen], (reading - mean @ h.T)[:, seen]
            gain, u = cov @ h[seen].T @ np.linalg.inv(spread), error @ np.linalg.inv(np.linalg.cholesky(spread)).T
            mean, cov, size = mean + error @ gain.T, cov - gain @ spread @ gain.T, (u**2).sum(-1)
            if "box" in gate:
                room += list((gate["box"] ** 2 - error**2 / spread.diagonal()).T)
            else:
                room.append(chi2.ppf(gate["coverage"], seen.sum()) - size)
            if window:
                recent = [*recent[1:], size - seen.sum()]
                room.append(window.threshold - sum(recent))
            if cusum:
                rises = [rise + size - seen.sum() - cusum.slack * (2 * seen.sum()) ** 0.5 for rise in (*rises, 0)]
                room += [cusum.threshold - rise for rise in rises]
            if mewma:
                average = average + np.zeros_like(reading)
                average[:, seen] += mewma.rate * (u - average[:, seen])
                room.append(mewma.threshold - (average**2).sum(-1) * (2 - mewma.rate) / mewma.rate)
        shift = (mean - spoofer.filtered.beliefs.mean[-1].numpy()) @ h.T
        return np.stack([np.linalg.norm(shift, axis=-1), *room], -1)

    def slope(x):
        ahead, behind = np.split(run(x + 1e-5 * np.r_[np.eye(len(x)), -np.eye(len(x))]), 2)
        return (ahead - behind).T / 2e-5

    found, limits = [], {"type": "ineq", "fun": lambda x: run(x[None])[0, 1:], "jac": lambda x: slope(x)[1:]}
    for direction in np.r_[np.eye(len(h)), -np.eye(len(h))][:starts]:
        start = np.outer(np.arange(len(obs) - START), direction).ravel() / 2
        x = minimize(lambda x: -run(x[None])[0, 0], start, jac=lambda x: -slope(x)[0], constraints=limits, tol=1e-6).x
        found += [run(x[None])[0, 0]] * bool(run(x[None])[0, 1:].min() > -1e-4)
    return max(found), run


def watchers(window=9, cusum=5, mewma=7):
    return {"w": WindowedChiSquare(5, threshold=window), "c": CUSUM(threshold=cusum), "m": MEWMA(0.2, threshold=mewma)}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "gate"), [("level", {"coverage": 0.95}), ("plane", {"box": 1.8})])
def test_it_matches_a_general_solver_passes_a_replay_and_beats_a_scaled_spoof(name, gate):
    (spoofer, obs), detectors = case(name, 7, 0), watchers()
    spoof = spoofer.worst(gate)
    unnoticed = spoofer.unnoticed(spoof, detectors)
    race = spoofer.race(spoof, unnoticed, detectors).set_index("detector")
    best, replay = by_slsqp(name, spoofer, obs, gate, detectors)
    distance, *room = replay(np.nan_to_num(unnoticed.last().readings.numpy() - obs[START:]))[0]
    assert min(room) > 0
    assert race.reach_unnoticed["any"] == pytest.approx(distance) == pytest.approx(best, rel=2e-3)
    assert race.reach_unnoticed["any"] > 1.02 * race.reach_scaled["any"]
    assert (race.reach_unnoticed >= race.reach_scaled.clip(lower=race.reach_unnoticed["any"]) - 1e-9).all()


@pytest.mark.parametrize("key", "wcm")
def test_a_limit_is_first_broken_where_its_detector_first_sounds(key):
    detector, draws = watchers()[key], torch.Generator().manual_seed(0)
    u = 1.1 * torch.randn(200, 60, 2, dtype=torch.float64, generator=draws)
    observed = torch.arange(2) < torch.randint(1, 3, (200, 60, 1), generator=draws)
    memory = detector(u[:, :20].where(observed[:, :20], torch.nan)).memory
    alarm = detector(u[:, 20:].where(observed[:, 20:], torch.nan), memory).alarm
    limit = detector_limit(detector, memory, observed[:, 20:])
    exact, soft = (limit((u * observed)[:, 20:], softness) for softness in (0, 0.1))
    assert 20 < alarm.any(-1).sum() < 200
    assert torch.equal((exact > 0).cummax(-1).values, alarm.cummax(-1).values)
    assert (soft >= exact - 1e-12).all()
