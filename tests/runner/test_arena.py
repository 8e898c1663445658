"""What an entry in conf/arena.yaml brings about, with no other edit."""

import subprocess
import sys

import pytest
from conftest import configure
from omegaconf import OmegaConf

from advssm_torch._support.defaults import defaults
from advssm_torch._support.style import look
from advssm_torch.runner import arena
from advssm_torch.runner.job import read_settings


def test_a_new_built_in_rule_changes_the_digest_only_of_runs_that_use_it(monkeypatch):
    idle, using = (configure("experiment=worst_case", f"experiment.defenses=[{name}]") for name in ("huber", "new"))
    before, entry = read_settings(idle).model_dump(), {"new": {"build": "advssm_torch:Huber", "strength": 7.0}}
    grown = OmegaConf.create(OmegaConf.to_container(defaults("arena")))
    grown.defenses.update(entry), idle["defenses"].update(entry), using["defenses"].update(entry)
    assert read_settings(idle).model_dump() != before  # a user's own entry always counts
    monkeypatch.setattr(arena, "defaults", lambda _: grown)
    assert read_settings(idle).model_dump() == before
    assert read_settings(using).model_dump()["defenses"]["new"]["strength"] == 7


def test_the_experiments_follow_the_standard_lists():
    lists = "standard={attacks: [random, attack], defenses: [huber]}"
    worst, harden = (
        read_settings(configure(f"experiment={name}", lists)).experiment for name in ("worst_case", "harden")
    )
    assert (worst.attacks, worst.defenses) == (["random", "attack"], ["huber"])
    assert harden.attacks == ["random", "attack", "value_attack"]


def test_rules_without_a_look_of_their_own_do_not_all_get_the_same():
    looks = [look(f"rule_{number}") for number in range(40)]
    assert len({tuple(each.values()) for each in looks}) > 15
    assert look("huber") not in looks


@pytest.mark.slow
def test_reading_the_defaults_loads_no_hydra():
    code = "import sys, advssm_torch.rl; print('hydra' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
