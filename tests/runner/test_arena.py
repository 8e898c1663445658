"""What an entry in conf/arena.yaml brings about, with no other edit."""

import subprocess
import sys

import pytest
from conftest import configure

from advssm_torch._support.style import look
from advssm_torch.runner.job import read_settings


@pytest.mark.parametrize(("name", "count"), [("worst_case", 6), ("harden", 7)])
def test_one_attack_of_a_list_can_be_replaced(name, count):
    attacks = read_settings(configure(f"experiment={name}", "experiment.attacks.0=random")).experiment.attacks
    assert attacks[:2] == ["random", "aware_attack"] and len(attacks) == count


def test_rules_without_a_look_of_their_own_do_not_all_get_the_same():
    looks = [look(f"rule_{number}") for number in range(40)]
    assert len({tuple(each.values()) for each in looks}) > 15
    assert look("huber") not in looks


@pytest.mark.slow
def test_reading_the_defaults_loads_no_hydra():
    code = "import sys, advssm_torch.rl; print('hydra' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
