"""The offline experiments' numbers, worked out again by dense conditioning, brute force and plain loops."""

import importlib
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import configure
from scipy.stats import chi2

from advssm_torch import (
    DirectionalCovariance,
    KalmanFilter,
    OnlineAttack,
    StateAttack,
    TargetFunction,
    ThresholdRisk,
    Update,
    kalman_update,
)
from advssm_torch.experiments.open_problems import gray_box
from advssm_torch.experiments.paper import target_attack
from advssm_torch.experiments.paper.common.error_rates import error_rates
from advssm_torch.experiments.paper.common.systems import filter_both_ways
from advssm_torch.runner import limits
from advssm_torch.runner.job import read_settings

ANGLES = np.linspace(0, 2 * np.pi, 20_000)
CIRCLE = np.stack([np.cos(ANGLES), np.sin(ANGLES)], -1)


class Tables(dict):
    """Stands in for a run."""

    def save(self, name, table):
        self[name] = table.reset_index(drop=True)

    def track(self, items, description):
        return items

    def show(self, *arguments, **options):
        pass

    log_curves = show


def compute(name, *keys, episodes=6):
    settings = read_settings(configure(f"experiment={name}", f"episodes={episodes}", "system.steps=6", *keys))
    module, tables = importlib.import_module(type(settings).__module__), Tables()
    module.compute(settings, tables)
    return tables, settings, lambda: module.draw(tables)


class Dense:
    """One simulated series as a joint Gaussian of all its states and observations."""

    def __init__(self, data, index):
        parts = {name: value.numpy() for name, value in data.model.named_buffers()}
        parts = {name: v[index] if v.ndim == 3 - (name == "init_mean") else v for name, v in parts.items()}
        self.states, self.obs, self.actions = (part[index].numpy() for part in data[1:])
        steps, self.size = self.states.shape
        power = np.linalg.matrix_power
        mix = np.block(
            [
                [power(parts["transition"], max(0, t - k)) * (k <= t) for k in range(steps + 1)]
                for t in range(1, steps + 1)
            ]
        )
        shocks = np.kron(np.eye(steps + 1), parts["process_cov"])
        shocks[: self.size, : self.size] = parts["init_cov"] * (np.eye(self.size) if parts["init_cov"].ndim == 0 else 1)
        self.mean = mix @ np.r_[parts["init_mean"], (self.actions @ parts["control"].T).ravel()]
        cov, seen = mix @ shocks @ mix.T, np.kron(np.eye(steps), parts["emission"])
        self.expected = seen @ self.mean + (self.actions @ parts.get("feedthrough", 0 * parts["control"]).T).ravel()
        self.precision = np.linalg.inv(seen @ cov @ seen.T + np.kron(np.eye(steps), parts["obs_cov"]))
        self.gain = cov @ seen.T @ self.precision
        self.variance = np.diag(cov - self.gain @ seen @ cov).reshape(steps, -1)

    def entries(self, steps):
        return (self.size * np.atleast_1d(steps)[:, None] + np.arange(self.size)).ravel()

    def smoothed(self, steps=0, values=None):
        obs = self.obs.ravel().copy()
        if values is not None:
            obs[self.entries(steps)] = values
        return (self.mean + self.gain @ (obs - self.expected)).reshape(self.states.shape)

    def law(self, steps):
        """The centre and the precision of the observations at `steps`, given the others."""
        at = self.entries(steps)
        precision, score = self.precision[np.ix_(at, at)], self.precision[at] @ (self.obs.ravel() - self.expected)
        return self.obs.ravel()[at] - np.linalg.solve(precision, score), precision

    def distance_sq(self, steps, values):
        centre, precision = self.law(steps)
        return (values - centre) @ precision @ (values - centre)

    def influence(self, t):
        return self.gain[np.ix_(self.entries(t), self.entries(t))]

    def boundary(self, t, radius_sq):
        centre, precision = self.law(t)
        return centre + radius_sq**0.5 * CIRCLE @ np.linalg.cholesky(np.linalg.inv(precision)).T

    def worst(self, t, radius_sq):
        points = self.boundary(t, radius_sq)
        return points[norm((points - self.obs[t]) @ self.influence(t).T).argmax()]

    def shift(self, steps, values):
        return np.linalg.norm((self.smoothed(steps, values) - self.smoothed())[steps])


def norm(values):
    return np.linalg.norm(values, axis=-1)


def dense(settings):
    data = settings.system.simulate(settings)
    return [Dense(data, index) for index in range(settings.episodes)]


def close(values):
    return pytest.approx(np.asarray(values), rel=2e-3, abs=1e-6)


def test_random_systems_are_drawn_as_configured():
    settings = read_settings(configure("experiment=state_time", "episodes=2000", "system.entry_var=0.5"))
    model, _, _, actions = settings.system.simulate(settings)
    radius = torch.linalg.eigvals(model.transition).abs().amax(-1)
    assert radius.max() <= 0.98
    assert 0.2 < ((radius - 0.95).abs() < 1e-9).double().mean() < 0.6
    assert model.emission.var().item() == pytest.approx(0.5, rel=0.05)
    assert torch.linalg.eigvalsh(model.obs_cov).min().item() == pytest.approx(0.05)
    assert (actions.min().item(), actions.max().item()) == pytest.approx((-0.5, 0.5), abs=0.01)


def test_the_alarm_is_the_papers_function():
    g, (a, b, c) = read_settings(configure("experiment=target_attack")).alarm, (0.3, -0.2, 0.7)
    logit = -3.2 + a + 1.6 * (b + c) + 0.1 * a * b + 0.2 * a * c + 3 * (b * b + c * c) + 3.5 * b * c
    assert g(torch.tensor([a, b, c])).item() == pytest.approx(1 / (1 + np.exp(-logit)))


@pytest.mark.slow
def test_a_blind_rule_runs_at_every_step_with_its_memory_and_an_informed_one_at_the_attacked_step_alone():
    settings = read_settings(configure("experiment=state_defense", "episodes=3", "system.steps=4"))
    data = settings.system.simulate(settings)

    def counting(prediction, obs):
        count = prediction.recall(1) + 1
        return Update(*prediction.posterior(obs), count[..., 0], memory=count)

    blind, informed = (filter_both_ways(data, 2, lambda _, o: o + 1, counting, each) for each in ("blind", "informed"))
    assert [update.suspicion.max() for update in blind] == [1, 2, 3, 4]
    assert [update.suspicion is not None for update in informed] == [False, False, True, False]
    both = torch.stack([data.obs, data.obs + (torch.arange(4) == 2)[:, None]])
    assert torch.allclose(
        torch.stack([each.mean for each in blind], -2), KalmanFilter(data.model)(both, data.actions).mean
    )


@pytest.mark.slow
def test_state_attack():
    tables, settings, draw = compute("state_attack", "experiment.coverage=0.8")
    series, table, radius_sq = dense(settings), tables["summary"], chi2.ppf(0.8, 2)
    shifts = [norm(each.smoothed(4, each.worst(4, radius_sq)) - each.smoothed()) for each in series]
    assert table["shift"].to_numpy() == close(np.mean(shifts, 0))
    assert list(table.step[table.attacked]) == [4]
    first, shapes = series[0], {name: rows[["x", "y"]].to_numpy() for name, rows in tables["geometry"].groupby("shape")}
    assert table[["std_1", "std_2"]].to_numpy() == close(first.variance**0.5)
    assert shapes["attack"][0] == close(first.worst(4, radius_sq))
    assert [first.shift(4, point) for point in shapes["level set"][::20]] == close([shifts[0][4]] * 10)
    assert first.distance_sq(4, shapes["constraint"][7]) == pytest.approx(radius_sq)
    band = draw()["state_attack"].axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((first.smoothed()[:, 0] + 1.96 * first.variance[:, 0] ** 0.5).max())


def test_state_coverage():
    tables, settings, _ = compute("state_coverage", "experiment.radii_sq=[9,0.1,2]")
    series, table = dense(settings), tables["summary"]
    worst = np.array([[each.worst(4, size) for each in series] for size in (0.1, 2, 9)])
    offsets = (worst - [each.law(4)[0] for each in series]) @ [1, 1j]
    assert table.turn.to_numpy() == pytest.approx(np.abs(np.angle(offsets / offsets[0], deg=True)).mean(1), abs=0.03)
    assert table["shift"].to_numpy() == close(
        [np.mean([s.shift(4, x) for s, x in zip(series, row, strict=True)]) for row in worst]
    )
    assert table.coverage.to_numpy() == close(1 - np.exp(-np.array([0.1, 2, 9]) / 2))


def test_state_time():
    tables, settings, _ = compute("state_time")
    series, table = dense(settings), tables["summary"].set_index("perturbation")
    errors = np.array([[norm(s.smoothed(t, s.worst(t, 5.991465)) - s.states) for t in range(6)] for s in series]).mean(
        0
    )
    assert close([errors.diagonal(), errors.sum(1)]) == table.loc["attack", ["local", "global"]].to_numpy().T
    assert table.over_middle["attack"].to_numpy() == pytest.approx(errors.diagonal() - errors[3, 3], abs=0.01)
    assert table.local["clean"].to_numpy() == close(np.mean([norm(s.smoothed() - s.states) for s in series], 0))


def step_by_step(data, t, attack, rule, protocol):
    """One filter on its own, with `attack` at step `t` unless that is None."""
    layer, updates = KalmanFilter(data.model), []
    belief = layer.prior()
    for step in range(data.obs.shape[1]):
        prediction, obs = layer.predict(belief, data.actions[:, step]), data.obs[:, step]
        obs = attack(prediction, obs).observation if attack and step == t else obs
        updates.append((kalman_update if protocol == "informed" and step != t else rule)(prediction, obs))
        belief = updates[-1].belief
    return updates


@pytest.mark.slow
def test_state_defense():
    tables, settings, draw = compute(
        "state_defense", "experiment.strengths=[7]", "experiment.threshold=0.8", "experiment.t=3"
    )
    data, table = settings.system.simulate(settings), tables["summary"]

    def attack(prediction, obs):
        points = prediction.obs_mean + 5.991465**0.5 * (
            prediction.correction.root.factor @ torch.tensor(CIRCLE.T)
        ).permute(2, 0, 1)
        best = (prediction.posterior(points).mean - prediction.posterior(obs).mean).norm(dim=-1).argmax(0)
        return SimpleNamespace(observation=points[best, range(6)])

    for row in table.itertuples():
        rule = DirectionalCovariance(7, threshold=0.8) if row.strength else kalman_update
        updates = step_by_step(data, 3, attack if row.perturbation == "attack" else None, rule, row.protocol)
        errors = (torch.stack([each.mean for each in updates], 1) - data.states).norm(dim=-1).mean(0)
        total, plain = table["global"][row.Index], table["global"][table.perturbation == row.perturbation].iloc[0]
        assert [row.local, total, row.global_change] == close([errors[3], errors.sum(), total - plain])
        assert not row.strength or row.gamma == close(updates[3].suspicion.mean())
    assert list(table.protocol) == ["blind", "blind", "informed"] * 2
    panel = draw()["state_defense"].axes[2]
    drawn = {each.get_label(): each.lines[0].get_ydata()[0] for each in panel.containers}
    assert [panel.lines[0].get_ydata()[0], drawn["dir_cov, blind"], drawn["dir_cov, informed"]] == list(
        table["global"][:3]
    )


@pytest.mark.slow
def test_target_attack(monkeypatch):
    made = defaultdict(list)
    for kind in (TargetFunction, OnlineAttack):
        monkeypatch.setattr(
            target_attack, kind.__name__, lambda *a, kind=kind, **k: made[kind].append(kind(*a, **k)) or made[kind][-1]
        )
    keys = (
        "experiment.strengths=[10]",
        "experiment.alarm_above=0.3",
        "alarm.samples=32",
        "experiment.defender.steps=12",
    )
    tables, settings, _ = compute("target_attack", *keys, episodes=60)
    data, g, (objective,) = settings.system.simulate(settings), settings.alarm, made[TargetFunction]
    due, table = (g(data.states[:, -1]) > 0.3).numpy(), tables["summary"]
    scores = dict(list(tables["scores"].groupby(["perturbation", "strength", "protocol"]).score))
    risk = ThresholdRisk(g, 0.3, 512, torch.Generator().manual_seed(0))
    defense = DirectionalCovariance(10, objective=objective, threshold=0.3, risk=risk)
    for row in table.itertuples():
        score = scores[row.perturbation, row.strength, row.protocol].to_numpy()
        attack = made[OnlineAttack][0] if row.perturbation == "attack" else None
        last = step_by_step(data, 5, attack, defense if row.strength else kalman_update, row.protocol)[-1]
        assert np.abs(score - objective.expectation(last.belief).numpy()).mean() < 0.006
        assert row.local == pytest.approx((last.mean - data.states[:, -1]).square().sum(-1).mean().item(), rel=0.05)
        raised, plain = score > 0.3, table[table.perturbation == row.perturbation].iloc[0]
        rates = [raised[~due].mean(), 1 - raised[due].mean(), 1 - due[raised].mean()]
        assert [row.false_positive, row.false_negative, row.false_discovery] == close(rates)
        assert row.false_positive_change == close(row.false_positive - plain.false_positive)
    assert table.score[0] > table.score[3] + 0.1  # undefended: attacked, then clean


@pytest.mark.parametrize("name", ["false_positive", "false_negative", "false_discovery"])
def test_a_paired_change_has_the_spread_of_repeated_experiments(name):
    truth, first, second = np.random.default_rng(0).normal(size=(3, 200, 1500))
    seen = truth + 0.5 * first
    found = pd.DataFrame(map(error_rates, seen + 0.2 * second > 0.1, seen > 0, truth > 0))
    half = (found[f"{name}_change_high"] - found[f"{name}_change_low"]) / 2
    assert half.mean() == pytest.approx(1.96 * found[f"{name}_change"].std(), rel=0.15)


@pytest.mark.slow
def test_target_directions():
    tables, settings, draw = compute(
        "target_directions", "experiment.printed.steps=1", "experiment.printed.step_size=1e-3"
    )
    means, normal = tables["summary"].set_index("measure")["mean"], np.random.default_rng(0).normal(size=(4000, 3))
    found = []
    for each, direction in zip(dense(settings), tables["directions"].to_numpy(), strict=True):
        centre, precision = each.law(5)
        rays = np.r_[[direction], normal]
        points = centre + rays * (chi2.ppf(0.95, 3) / ((rays @ precision) * rays).sum(1, keepdims=True)) ** 0.5
        states = each.smoothed()[5] + (np.r_[[each.obs[5]], points] - each.obs[5]) @ each.influence(5).T
        values = settings.alarm(torch.tensor(states)).numpy()
        found.append([values[0], values[1]])
        assert values[1] >= values[1:].max() - 0.003
    assert [means["E[g], clean"], means["E[g], default PGD"]] == pytest.approx(np.mean(found, 0), abs=0.06)
    assert means["E[g], default − as printed"] > 0.05
    density = draw()["target_directions"].axes[0].collections[0].get_array().reshape(91, 181)[:, :-1]
    assert np.cos(np.radians(np.linspace(-90, 90, 91))) @ density.sum(1) * np.radians(2) ** 2 == pytest.approx(
        1, rel=0.02
    )


@pytest.mark.slow
def test_reward_poisoning():
    tables, settings, _ = compute(
        "reward_poisoning", "experiment.coverages=[0.9999]", "experiment.action_cost=2", episodes=150
    )
    found = []
    for each in dense(settings):
        points = np.r_[[each.obs[4]], each.boundary(4, chi2.ppf(0.9999, 2))[::10]]
        states = each.smoothed()[4] + (points - each.obs[4]) @ each.influence(4).T
        rewards = -(states**2).sum(1) - each.variance[4].sum() - 2 * (each.actions[5] ** 2).sum()
        found.append([rewards[0], rewards[1:].mean(), rewards.min()])
    (clean, random, worst), table = np.mean(found, 0), tables["summary"].set_index("perturbation").reward
    assert (table["clean"], table["attack"]) == (pytest.approx(clean), pytest.approx(worst, rel=0.01))
    assert table["random"] == pytest.approx(random, rel=0.1)


@pytest.mark.slow
def test_multi_step():
    tables, settings, _ = compute("multi_step", "experiment.most=2", episodes=9)
    data, radius_sq, found = settings.system.simulate(settings), chi2.ppf(0.95, 4), []
    joint = StateAttack(data.model, coverage=0.95)(data.obs, data.actions, t=[3, 4]).observation.flatten(1).numpy()
    for each, together in zip(dense(settings), joint, strict=True):
        apart, centre = np.concatenate([each.worst(t, 5.991465) for t in (3, 4)]), each.law([3, 4])[0]
        excess = each.distance_sq([3, 4], apart) / radius_sq
        shifts = each.shift([3, 4], together), each.shift([3, 4], centre + (apart - centre) / excess**0.5)
        found.append([*shifts, shifts[0] - shifts[1], excess > 1])
    assert list(tables["summary"].loc[1, ["joint", "separate", "gain", "unscaled_detected"]]) == close(
        np.mean(found, 0)
    )


def test_gray_box(monkeypatch):
    attacks = []

    def recording(belief, **options):
        return lambda *a, **k: attacks.append((belief, StateAttack(belief, **options)(*a, **k))) or attacks[-1][1]

    monkeypatch.setattr(gray_box, "StateAttack", recording)
    tables, settings, _ = compute("gray_box", "experiment.uncertainties=[0.6]", episodes=150)
    series, table = dense(settings), tables["summary"].set_index("attacker")
    for (_, result), row in zip(attacks, table.itertuples(), strict=True):
        pairs = list(zip(series, result.observation.numpy(), strict=True))
        shift = np.array([each.shift(4, point) for each, point in pairs])
        detected = np.array([each.distance_sq(4, point) > 5.991465 for each, point in pairs])
        assert [row.shift, row.detected, row.unseen_shift] == close(np.mean([shift, detected, shift * ~detected], 1))
        assert row.abstained == np.mean(shift < 1e-9)
    assert 0 == table.detected["true model"] < 2 * table.detected["gray box"] < table.detected["one wrong model"]
    assert attacks[2][0].obs_cov[:, 0, 0].log().std().item() == pytest.approx(0.6, rel=0.2)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        *((name, "episodes") for name in ("state_attack", "state_coverage", "state_defense", "reward_poisoning")),
        ("multi_step", "system.steps"),
        ("state_time", "system.dim"),
        ("gray_box", "experiment.candidates"),
        ("target_attack", "alarm.samples"),
        ("target_directions", "experiment.printed.restarts"),
    ],
)
def test_a_size_that_cannot_fit_names_its_key(monkeypatch, name, key):
    monkeypatch.setattr(limits, "machine_memory", lambda: 10**8)
    with pytest.raises(ValueError, match=f"lower .*{key}"):
        compute(name, f"{key}={10**12}")
