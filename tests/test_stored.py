"""What users have stored with an earlier version still opens."""

import copy
import json
import shutil
from functools import reduce

import pandas as pd
import pytest
import torch
import yaml
from conftest import ROOT, configure

from advssm_torch import LearnedCovariance, LinearGaussianSSM, RTSSmoother, load_rule
from advssm_torch.logs.read.model_file import read_model_file
from advssm_torch.runner import folder as folders
from advssm_torch.runner.job import read_settings, redraw, run_job
from advssm_torch.runner.sweep import gather, open_sweep

STORED = ROOT / "tests/stored/format-1"


@pytest.mark.slow
@pytest.mark.parametrize(("name", "figures"), [("audit", 1), ("wind", 3), ("worst_case", 3)])
def test_a_run_folder_can_be_redrawn_and_gathered(tmp_path, name, figures):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert len(redraw(folder)) == figures
    assert set(gather(open_sweep(tmp_path)).status) == {"finished"}


@pytest.mark.parametrize("name", ["audit", "wind", "worst_case", "harden-interrupted"])
def test_a_runs_saved_configuration_is_still_valid(name):
    assert read_settings(yaml.safe_load((STORED / name / ".hydra/config.yaml").read_text())).seed == 0


def _resumed(name, folder, source):
    """Run again in a copy of a stored folder, by the command that made it or from the configuration that it saved."""
    shutil.copytree(STORED / name, folder)
    saved = yaml.safe_load((folder / f".hydra/{source}.yaml").read_text())
    run_job(configure(*saved) if source == "overrides" else saved, folder, {"seed": 0})
    assert json.loads((folder / "run.json").read_text())["status"] == "finished"


@pytest.mark.parametrize("source", ["overrides", "config"])
@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_tables_of_an_unbroken_one(tmp_path, capsys, source):
    _resumed("worst_case-interrupted", tmp_path / "run", source)
    assert "Resuming: 7 conditions" in capsys.readouterr().out
    for table in ("summary.csv", "episodes.csv", "paired.csv"):
        expected = pd.read_csv(STORED / "worst_case" / table)
        found = pd.read_csv(tmp_path / "run" / table).query("perturbation not in ('noiseless', 'worst_any_reading')")
        found = found[found.against != "noiseless"] if "against" in found else found
        pd.testing.assert_frame_equal(
            found[expected.columns].reset_index(drop=True), expected, rtol=1e-4, check_dtype=False
        )


@pytest.mark.slow
def test_an_interrupted_hardening_of_a_network_is_set_aside_whole_and_starts_anew(tmp_path, no_figures, monkeypatch):
    def first_round(training, advance):
        assert not training.history
        raise KeyboardInterrupt

    monkeypatch.setattr("advssm_torch.rl.hardening.rounds.Hardening.play_round", first_round)
    with pytest.raises(KeyboardInterrupt):
        _resumed("harden-interrupted", folder := tmp_path / "run", "overrides")
    for name in ("rule.pt", ".progress/training.pt"):
        assert (folder / "format-1" / name).read_bytes() == (STORED / "harden-interrupted" / name).read_bytes()
    first = pd.read_csv(STORED / "harden-interrupted/rounds.csv")
    pd.testing.assert_frame_equal(pd.read_csv(folder / "format-1/rounds.csv"), first)
    assert not (folder / "rule.pt").exists() and "starts anew" in (folder / "run.json").read_text()


def _later(config):
    """As a later version might have it, with a new entry that refers to an old key, and new keys in old entries."""
    config["defenses"]["novel"] = {"build": "advssm_torch:Huber", "strength": "${attack.coverage}"}
    config["attacks"]["random"]["novelty"] = 1
    config["agent"]["revision"] = "main"  # whose class has another default
    return config


@pytest.mark.slow
@pytest.mark.parametrize("recorded", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["digest", "in full"])
@pytest.mark.parametrize(
    ("key", "value"),
    [
        (None, None),
        ("defenses.novel.strength", 2),
        ("attacks.random.novelty", 2),
        ("attacks.random.own", 1),
        ("defenses.own", {"build": "advssm_torch:Huber"}),
        ("attack.drift.trials", 3),
        ("experiment.defenses", ["huber", "novel"]),
        ("detectors.cusum", None),
    ],
)
def test_keys_added_since_may_stand_at_their_defaults_and_nothing_else_may_change(
    tmp_path, monkeypatch, recorded, key, value
):
    folder = shutil.copytree(STORED / "worst_case-interrupted", tmp_path / "run")
    config = configure(*yaml.safe_load((folder / ".hydra/overrides.yaml").read_text()))
    if recorded:
        record = json.loads((folder / "run.json").read_text()) | {"settings": folders.decisive(read_settings(config))}
        del record["settings"]["agent"]["revision"]
        (folder / "run.json").write_text(json.dumps(record))
        (folder / ".hydra/config.yaml").unlink()
    monkeypatch.setattr(folders, "composed", lambda _: _later(copy.deepcopy(config)))
    settings = folders.decisive(read_settings(_later(copy.deepcopy(config))))
    if key is None:
        folders.claim_folder(folder, settings, read_settings)
    else:
        *path, last = key.split(".")
        parent = reduce(dict.get, path, settings)
        parent.pop(last) if value is None else parent.update({last: value})
        with pytest.raises(folders.FolderInUse, match=f"other settings of (defenses.novel|{key})[;.]"):
            folders.claim_folder(folder, settings, read_settings)
    assert len(list((folder / ".progress").iterdir())) == 7
    assert (folder / "summary.csv").exists() == (key is not None)


def test_whole_pickled_layers_open_and_give_the_same_means():
    stored = torch.load(STORED / "layers.pt", weights_only=False)
    for layer, state, mean in zip(stored["layers"], stored["state_dicts"], stored["means"], strict=True):
        layer.load_state_dict(state)
        torch.testing.assert_close(layer(stored["obs"]).mean, mean)


def test_a_model_file_opens():
    assert read_model_file(STORED / "audit/model.yaml").build().state_dim == 1


def test_a_learned_rule_opens_and_gives_the_same_update():
    with pytest.warns(UserWarning, match="may fail outright"):
        rule = load_rule(STORED / "rule.pt")
    model = LinearGaussianSSM(transition=1, emission=1, process_cov=0.1, obs_cov=1, init_mean=[0, 0], init_cov=1)
    assert (rule.facts.task, rule.facts.noise_std) == ("toy/Hold-v0", [0.3, 0.3])
    assert RTSSmoother(model, rule)([[1.0, -2.0], [0.5, 3.0]]).mean[-1].tolist() == pytest.approx(
        [-0.04420339, -0.67764541], abs=1e-6
    )


def test_a_learned_rule_that_reads_the_state_opens_and_gives_the_same_update():
    with pytest.warns(UserWarning, match="may fail outright"):
        rule = load_rule(STORED / "rule-with-state.pt")
    model = LinearGaussianSSM(transition=1, emission=1, process_cov=0.1, obs_cov=1, init_mean=[3, -2], init_cov=1)
    assert (rule.facts.task, rule.facts.angles) == ("advssm/Pendulum-v0", (0,))
    assert RTSSmoother(model, rule)([[1.0, -2.0], [0.5, 3.0]]).mean[-1].tolist() == pytest.approx(
        [1.118957, -1.076889], abs=1e-5
    )


def test_a_rule_of_format_2_opens_and_gives_the_same_update():
    model = LinearGaussianSSM(transition=1, emission=1, process_cov=0.1, obs_cov=1, init_mean=[0] * 4, init_cov=1)
    layer = RTSSmoother(model, load_rule(STORED.parent / "rule-format-2/rule.pt"))
    found = layer([[1.0, -2, 0, 1], [0.5, 3, 1, 0]]).mean[-1].tolist()
    assert found == pytest.approx([0.267653, 0.849646, 0.346238, 0.094534], abs=1e-6)


def test_a_state_dict_opens():
    noise = LearnedCovariance([[9.0]])
    layer = RTSSmoother(
        LinearGaussianSSM(transition=9, emission=9, process_cov=9, obs_cov=noise, init_mean=9, init_cov=9)
    )
    layer.load_state_dict(torch.load(STORED / "smoother.pt", weights_only=True))
    assert layer([[1.0]]).log_likelihood.item() == pytest.approx(-1.634911)


@pytest.mark.slow
def test_an_even_log_gives_the_first_releases_results(job):
    stored = pd.read_csv(STORED / "audit/summary.csv")
    folder = job("experiment=audit", "episodes=12")
    pd.testing.assert_frame_equal(pd.read_csv(folder / "summary.csv"), stored, rtol=1e-4)
    assert read_model_file(folder / "model.yaml").format_version == 1


@pytest.mark.slow
def test_a_stored_audit_of_a_track_can_be_redrawn(tmp_path):
    assert len(redraw(shutil.copytree(STORED / "audit-track", tmp_path / "run"))) == 3
