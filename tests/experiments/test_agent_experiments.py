"""What the experiments on an agent must show, on a task that is quick to play."""

import json

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.stats import chi2
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toy import KEYS

from advssm_torch.experiments.agents.tune import choose
from advssm_torch.runner.conclusion import typical_episode

USER_FILE = """
from advssm_torch import kalman_update

def rounded(step):
    return lambda prediction, obs: kalman_update(prediction, (obs / step).round() * step)

class Push:
    def __init__(self, size):
        self.size = size

    def __call__(self, victim):
        def perturb(seen):
            region = victim.level.around(seen.prediction)
            return region.from_ball(seen.obs.new_tensor([self.size, 0])), 0.0
        return perturb
"""


def summary(folder):
    return pd.read_csv(folder / "summary.csv")


@pytest.mark.slow
def test_a_users_rule_and_attack_come_from_their_file(job, no_figures, tmp_path, caplog, capsys):
    (tmp_path / "mine.py").write_text(USER_FILE)
    folder = job(
        "experiment=worst_case",
        *KEYS,
        "episodes=30",
        "workers=2",
        f"+defenses.mine={{build: '{tmp_path}/mine.py:rounded', strength: 0.01}}",
        f"+attacks.push={{build: '{tmp_path}/mine.py:Push', size: 0.5}}",
        "experiment.defenses=[mine]",
        "experiment.attacks=[aware_attack,search_attack,push,learned_attack]",
    )
    table = summary(folder).query("defense == 'mine'").set_index("perturbation").drop("worst_any_reading")
    assert table.worst_attack["worst"] == table.selection_return.drop(["clean", "worst"]).idxmin()
    assert table.mean_return["push"] < table.mean_return["clean"]
    assert (table.alarms_attacked.drop("clean") == 0).all()
    assert "gradients vanish at 100%" in caplog.text
    assert "gradients vanish" in " ".join(json.loads((folder / "run.json").read_text())["warnings"])
    printed = capsys.readouterr().out
    assert max(map(len, printed.splitlines())) <= 80
    row = table.loc["push"]
    assert any(
        f"{row.mean_return:.3g}" in line or f"{row.mean_return:.1f}" in line
        for line in printed.splitlines()
        if "push" in line
    )
    curve = EventAccumulator(str(folder)).Reload().Scalars("learning/learned_attack/mine/0.01/blind")
    stored = pd.read_csv(folder / "learning.csv").query("defense == 'mine'").dropna()
    assert [(event.step, event.value) for event in curve] == [
        (r.round, pytest.approx(r.mean_return)) for r in stored.itertuples()
    ]


def test_tuning_picks_the_strength_with_the_best_average_over_aware_attacks():
    returns = {"attack": [0, 0, 99], "aware_attack": [5, 9, 1], "drift_attack": [5, 4, 6], "clean": [99, 0, 0]}
    rows = [
        {"perturbation": name, "defense": defense, "strength": strength, "mean_return": sign * value}
        for defense, sign in (("a", 1), ("b", -1))
        for name, values in returns.items()
        for strength, value in zip((1, 2, 3), values, strict=True)
    ]
    best = choose(pd.DataFrame(rows), ["aware_attack", "drift_attack"])
    assert best[["defense", "strength", "score", "at_edge"]].to_numpy().tolist() == [
        ["a", 2, 6.5, False],
        ["b", 3, -3.5, True],
    ]


@pytest.mark.slow
def test_tuning_plays_its_grid_on_other_episodes_than_the_report(job, no_figures):
    common = (*KEYS, "episodes=20", "experiment.defenses=[huber]", "experiment.attacks=[random,drift_attack]")
    tuned = job("experiment=tune", *common, "defenses.huber.grid=[0.01,1.5,9]", name="tune")
    reported = job("experiment=worst_case", *common, name="report")
    assert not set.intersection(*(set(pd.read_csv(each / "episodes.csv")["return"]) for each in (tuned, reported)))
    drifted, best = summary(tuned).query("perturbation == 'drift_attack'"), pd.read_csv(tuned / "best.csv")
    assert list(drifted.strength) == [0.01, 1.5, 9]
    assert (best.strength[0], best.score[0]) == (
        drifted.strength[drifted.mean_return.idxmax()],
        drifted.mean_return.max(),
    )


@pytest.mark.slow
def test_a_point_of_the_threat_sweep_is_the_worst_case_at_that_threat(job, no_figures):
    common = (
        *KEYS,
        "episodes=10",
        "experiment.attacks=[random]",
        "experiment.defenses=[dir_cov]",
        "defenses.dir_cov.strength=3",
        "any_reading.enabled=false",
    )
    swept = job("experiment=threat_sweep", *common, "experiment.probabilities=[0.6]", "experiment.coverages=[0.99]")
    for index, (probability, coverage) in enumerate([(0.6, 0.95), (0.2, 0.99)]):
        threat = (f"attack.probability={probability}", f"attack.coverage={coverage}")
        alone = summary(job("experiment=worst_case", *common, *threat, name=str(index))).query(
            "perturbation != 'clean'"
        )
        point = summary(swept).query("probability == @probability and coverage == @coverage")
        for column in ("mean_return", "alarms_attacked", "alarms_clean"):
            assert list(point[column]) == list(alone[column])


@pytest.mark.slow
def test_a_point_of_the_covariance_sweep_is_the_wind_experiment_at_those_settings(job, no_figures):
    common = ("episodes=6", "task.horizon=5", "attack.probability=0.5", "animation=false")
    swept = job("experiment=wind_covariance", *common, "experiment.coverages=[0.75]", "experiment.scales=[[1,4]]")
    own = ("attack.coverage=0.75", "task.process_scale=1", "task.obs_scale=4", "experiment.defenses=[]")
    alone = job("experiment=wind", *common, *own, "experiment.perturbations=[random,attack,oracle_attack]", name="b")
    columns = ["perturbation", "mean_return", "alarms_clean"]
    assert summary(swept)[columns].equals(summary(alone)[columns])
    assert summary(alone).mean_return.is_unique


@pytest.mark.slow
def test_a_detector_that_may_alarm_more_often_stops_more_of_the_attack(job, no_figures):
    keys = (
        "episodes=150",
        "experiment.attacks=[drift_attack]",
        "experiment.detectors=[mewma]",
        "attack.probability=0.6",
    )
    folder = job("experiment=stealth", *KEYS, *keys, "experiment.mean_times=[5,400]")
    worst = summary(folder).query("perturbation == 'worst'").set_index("mean_time")
    assert worst.perturbed_steps[5] < worst.perturbed_steps[400] < worst.perturbed_steps[0]
    assert worst.mean_return[5] > worst.mean_return[400] > worst.mean_return[0]
    with pytest.raises(ValueError, match="3000 honest steps are too few"):
        job("experiment=stealth", *KEYS, *keys, "experiment.mean_times=[1000]", name="long")


@pytest.mark.slow
def test_a_run_leaves_a_true_picture_of_an_attacked_episode_and_a_film(job):
    keys = ("episodes=3", "experiment.defenses=[]", "experiment.perturbations=[random]", "attack.probability=0.7")
    folder = job(*keys)
    episode = pd.read_csv(folder / "episode.csv")
    assert (episode.attacked == (episode.honest != episode.received)).all()
    reach = ((episode.received - episode.expected).abs() / episode.band)[episode.attacked]
    assert 0.9 < reach.max() <= 1
    assert (episode.honest - episode.truth).groupby(episode.entry).std().tolist() == pytest.approx(
        [0.1, 0.22, 0.05, 0.22], rel=0.3
    )
    assert (episode.estimate - episode.truth).abs().mean() < (episode.honest - episode.truth).abs().mean()
    assert episode.band[episode.step == 0].tolist() == pytest.approx(
        np.sqrt(chi2.ppf(0.95, 4) * (np.square([0.1, 0.22, 0.05, 0.22]) + 0.05**2 / 3))
    )
    film = Image.open(folder / "episode.gif")
    film.seek(film.n_frames - 1)
    pole = [
        np.argwhere((np.abs(half.astype(int) - (202, 152, 101)) < 12).all(-1))
        for half in np.array_split(np.array(film.convert("RGB")), 2, 1)
    ]
    _, attacked_lean = (abs(np.polyfit(*pixels.T, 1)[0]) for pixels in pole)
    assert attacked_lean == pytest.approx(np.tan(0.21), abs=0.05)
    assert {"episode", "episode_gif"} <= set(EventAccumulator(str(folder)).Reload().Tags()["images"])
    paths = pd.read_csv(folder / "trajectories.csv")
    ends = paths[paths.perturbation == "random"].sort_values("time step").groupby("episode").tail(2)
    assert (
        ends.groupby("episode")["pole angle (rad)"].agg(lambda pair: tuple(pair.abs() > 0.2094)) == (False, True)
    ).any()
    assert "Only attackers unaware" in " ".join(json.loads((folder / "run.json").read_text())["said"]["verdict"])


def test_the_pictured_episode_is_the_typical_attacked_one():
    samples = pd.DataFrame({"episode": range(5), "reward": [9, 1, 5, 7, 8], "attacked": [True] * 3 + [False] * 2})
    assert typical_episode(samples) == 2
