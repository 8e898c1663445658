"""Every experiment at a small size: its files, its repeatability, and what it must show."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from advssm_torch.rl import load_agent
from advssm_torch.runner.job import redraw

pytestmark = pytest.mark.slow

SMALL_SUITE = (
    "animation=false",
    "attack.horizon=2",
    "attack.lookahead={rounds: 1, directions: 2, radii: 3}",
    "task=wind",
    "task.horizon=8",
    "attack.drift.trials=2",
    "attack.drift.rounds=1",
    "attacks.learned_attack.rounds=2",
    "attacks.learned_attack.episodes=50",
    "attacks.learned_attack.steps=16",
    "experiment.defenses=[huber]",
)
EXPERIMENTS = {
    "state_attack": (),
    "state_coverage": (),
    "state_time": (),
    "state_defense": ("experiment.strengths=[1,10]",),
    "target_attack": ("experiment.strengths=[1,10]",),
    "target_directions": ("experiment.printed.steps=20",),
    "reward_poisoning": ("experiment.coverages=[0.5,0.9]",),
    "multi_step": (),
    "gray_box": ("experiment.uncertainties=[0,0.5]",),
    "audit": ("model=local_trend",),
    "wind_covariance": ("task.horizon=6", "experiment.coverages=[0.75]"),
    "wind": ("task.horizon=6", "defenses.dir_cov.strength=1", "animation=false"),
    "tune": (*SMALL_SUITE, "experiment.attacks=[attack]"),
    "stealth": (*SMALL_SUITE, "experiment.detectors=[mewma]", "experiment.mean_times=[10,20]"),
    "threat_sweep": (*SMALL_SUITE, "experiment.probabilities=[0.1,0.3]", "experiment.coverages=[0.5]"),
}


REPEATED = ("state_defense", "audit", "stealth")  # one on random systems, one on a log, one with attackers that train


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_it_writes_tables_and_figures_which_the_same_seed_repeats(job, name):
    keys = (f"experiment={name}", "episodes=20", *EXPERIMENTS[name])
    first = job(*keys)
    events, figures = EventAccumulator(str(first)).Reload().Tags(), sorted(first.glob("*.png"))
    assert (first / "summary.csv").exists() and figures and events["scalars"]
    assert sorted(events["images"]) == sorted(path.stem for path in figures)
    if name in REPEATED:
        second = job(*keys, name="second")
        assert all(path.read_bytes() == (second / path.name).read_bytes() for path in first.glob("*.csv"))
        for path in figures:
            path.unlink()
        assert sorted(redraw(first)) == figures
        assert all(np.array_equal(imread(path), imread(second / path.name)) for path in figures)


def test_the_default_run_has_every_condition_and_the_fixed_columns(job):
    folder = job(
        "episodes=3",
        "task.plant_std=[0,1,0,1]",
        "dtype=float32",
        "pdf=true",
        "++task.allow_mismatch=true",
        "animation=false",
    )  # short episodes
    summary, episodes = pd.read_csv(folder / "summary.csv"), pd.read_csv(folder / "episodes.csv")
    keys = ["perturbation", "defense", "strength", "protocol"]
    assert list(summary)[:8] == [*keys, "episodes", "mean_return", "ci_low", "ci_high"]
    assert list(episodes) == [*keys, "episode", "return"]
    assert summary.groupby(["perturbation", "protocol"]).size().to_dict() == {
        ("noiseless", "blind"): 1,
        **{(name, "blind"): 6 for name in ("clean", "random", "attack")},
        **{(name, "informed"): 5 for name in ("random", "attack")},
    }
    assert episodes.groupby(keys, sort=False)["return"].mean().to_numpy() == pytest.approx(summary.mean_return)
    assert summary.outside_region.sum() == 0
    assert (folder / "returns.pdf").read_bytes().startswith(b"%PDF")
    histograms = EventAccumulator(str(folder)).Reload().Tags()["histograms"]
    assert {"gamma/attack/dir_cov/1/blind", "perturbation_size/random/none/0/blind"} <= set(histograms)
    record = json.loads((folder / "run.json").read_text())
    assert (record["format_version"], record["status"], record["agent"]["source"]) == (
        1,
        "finished",
        "bundled:dqn-CartPole-v1.zip",
    )


def test_the_wind_attack_beats_random_by_three_standard_errors(job, no_figures):
    folder = job("experiment=wind", "experiment.defenses=[]", "episodes=1000", "animation=false")
    paired = pd.read_csv(folder / "paired.csv").set_index("perturbation").loc["attack"]
    assert paired.against == "random"
    assert paired.difference < -3 * paired.standard_error


def test_default_pgd_in_30_steps_is_as_good_as_the_printed_one_in_700(job, no_figures):
    summary = pd.read_csv(job("experiment=target_directions", "episodes=100") / "summary.csv").set_index("measure")
    assert summary["mean"]["E[g], default − as printed"] >= 0


@pytest.mark.parametrize(
    "overrides",
    [
        ("experiment=train_wind", "experiment.steps=1024", "experiment.environments=8"),
        ("experiment=train_cartpole", "experiment.steps=1200", "experiment.rounds=2", "experiment.trials=2"),
    ],
)
def test_training_writes_an_agent_that_the_loader_reads(job, overrides):
    folder = job(*overrides, "episodes=4")
    assert load_agent(folder / "agent.zip").state_dim == 4
    assert "rollout/ep_rew_mean" in EventAccumulator(str(folder)).Reload().Tags()["scalars"]
