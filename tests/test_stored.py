"""What users have stored with an earlier version still opens."""

import shutil

import pytest
import torch
import yaml
from conftest import ROOT

from advssm_torch import LearnedCovariance, LinearGaussianSSM, RTSSmoother, load_rule
from advssm_torch.data.model_file import read_model_file
from advssm_torch.jobs.job import read_settings, redraw
from advssm_torch.reporting.sweep import gather, open_sweep

STORED = ROOT / "tests/stored/format-1"


@pytest.mark.parametrize(("name", "figures"), [("audit", 1), ("wind", 3)])
def test_a_run_folder_can_be_redrawn_and_gathered(tmp_path, name, figures):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert len(redraw(folder)) == figures
    assert set(gather(open_sweep(tmp_path)).status) == {"finished"}


@pytest.mark.parametrize("name", ["audit", "wind"])
def test_a_runs_saved_configuration_is_still_valid(name):
    assert read_settings(yaml.safe_load((STORED / name / ".hydra/config.yaml").read_text())).seed == 0


def test_a_model_file_opens():
    assert read_model_file(STORED / "audit/model.yaml").build().state_dim == 1


def test_a_learned_rule_opens_and_gives_the_same_update():
    rule = load_rule(STORED / "rule.pt")
    model = LinearGaussianSSM(transition=1, emission=1, process_cov=0.1, obs_cov=1, init_mean=[0, 0], init_cov=1)
    assert (rule.facts.task, rule.facts.noise_std) == ("toy/Hold-v0", [0.3, 0.3])
    assert RTSSmoother(model, rule)([[1.0, -2.0], [0.5, 3.0]]).mean[-1].tolist() == pytest.approx(
        [-0.04420339, -0.67764541], abs=1e-6
    )


def test_a_learned_rule_that_reads_the_state_opens_and_gives_the_same_update():
    rule = load_rule(STORED / "rule-with-state.pt")
    model = LinearGaussianSSM(transition=1, emission=1, process_cov=0.1, obs_cov=1, init_mean=[3, -2], init_cov=1)
    assert (rule.facts.task, rule.facts.angles) == ("advssm/Pendulum-v0", (0,))
    assert RTSSmoother(model, rule)([[1.0, -2.0], [0.5, 3.0]]).mean[-1].tolist() == pytest.approx(
        [1.118957, -1.076889], abs=1e-5
    )


def test_a_state_dict_opens():
    noise = LearnedCovariance([[9.0]])
    layer = RTSSmoother(
        LinearGaussianSSM(transition=9, emission=9, process_cov=9, obs_cov=noise, init_mean=9, init_cov=9)
    )
    layer.load_state_dict(torch.load(STORED / "smoother.pt", weights_only=True))
    assert layer([[1.0]]).log_likelihood.item() == pytest.approx(-1.634911)
