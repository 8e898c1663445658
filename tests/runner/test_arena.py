"""What an entry in conf/arena.yaml brings about, with no other edit."""

import subprocess
import sys

import pytest
from conftest import configure

from advssm_torch._support.style import look
from advssm_torch.runner.job import read_settings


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
