"""The worst return over the attacker's radius, rate and timing."""

from itertools import product

import pandas as pd
import pytest
from toy import AGENT, hold

from advssm_torch import rl
from advssm_torch.experiments.agents.harden import _as_cells
from advssm_torch.rl.attackers.feedback_attack import FeedbackAttack
from advssm_torch.rl.attackers.victim import Victim
from advssm_torch.rl.hardening import envelope
from advssm_torch.rl.suite.suite import Suite
from advssm_torch.rl.suite.threat import Threat


@pytest.mark.slow
def test_the_envelope_of_the_plain_filter_is_the_square_of_radius_and_rate(monkeypatch):
    """A steady push on the first entry is the worst, and far out its cost grows with the square of the offset."""
    monkeypatch.setattr(envelope, "_RATES", (1.0, 2.0))
    monkeypatch.setattr(envelope, "_RADII", (0.1, 10, 20))
    victim = Victim(hold(), hold().attach(AGENT), rl.Scenario(None, 0.2), 0.95, (0,))
    tables = list(envelope.play_sweeps(envelope.sweeps(victim, {}, 20, FeedbackAttack(rounds=1, trials=25)), 200, 1))
    assert [table.timing[0] for table in tables] == ["random", "random", "chosen"] * 2
    for searched in (tables[:2], tables[3:5]):  # by its own search, and by the thorough one's push cut to each radius
        rare, often = (table.mean_return.to_numpy() for table in searched)
        assert rare[0] > -1 and 2.7 < rare[2] / rare[1] < 6 and often[1] < 2 * rare[1]


def test_a_lucky_short_search_does_not_hide_a_stronger_attack():
    cell = {"timing": "random", "probability": 0.2, "radius": 3.0}
    table = pd.DataFrame(cell | {"selection_return": [120, 165], "mean_return": [200, 159]})
    assert envelope.worst_cells(table).mean_return.tolist() == [159]


@pytest.mark.parametrize(
    ("details", "radii"),
    [({}, [2.5, 9]), ({"radius": 1.0}, [1, 2.5, 9]), ({"radius": 4.0}, [9]), ({"outside_region": 3}, [])],
)
def test_a_row_of_the_table_counts_only_in_the_cells_that_allow_its_attack(details, radii):
    suite = Suite(hold(), hold().attach(AGENT), {}, {}, Threat(), 10, (0,))  # whose region has the radius 2.45
    cells = product(["random", "chosen"], [0.2, 0.3], [1, 2.5, 9])
    table = pd.DataFrame(cells, columns=envelope.CELL).assign(mean_return=500)
    own = _as_cells({"worst_attack": "drift_attack", "mean_return": 7} | details, table, suite)
    assert own.to_numpy().tolist() == [["random", 0.2, radius, 7] for radius in radii]


def test_an_attacker_can_do_whatever_one_with_a_smaller_radius_or_rate_did():
    table = pd.DataFrame(product(["random"], [0.2, 0.4], [1, 2, 9]), columns=envelope.CELL)
    table = table.assign(mean_return=[111, -8, 30, 90, 210, -50], worst_attack=list("abcdef"))
    cells = envelope.worst_cells(table.iloc[::-1])
    assert cells[envelope.CELL].to_numpy().tolist() == table[envelope.CELL].to_numpy().tolist()
    assert cells.mean_return.tolist() == [111, -8, -8, 90, -8, -50] and "".join(cells.worst_attack) == "abbdbf"


def test_the_words_give_each_rates_widest_cell_and_say_whose_attacker_was_still_gaining():
    cells = pd.DataFrame(product(["random"], [0.3, 0.2], [1, 9]), columns=envelope.CELL)
    cells = cells.assign(mean_return=[200, 144, 480, 429], undertrained=[False, True, True, False])
    assert envelope.in_words(cells.assign(ci_high=cells.mean_return + 17)) == [
        "With any readings at a random 20% of the steps, it keeps 429 ± 17.",
        "With any readings at a random 30% of the steps, it keeps 144 ± 17. "
        "That attacker was still gaining when its training ended.",
    ]
