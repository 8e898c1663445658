import numpy as np
import pandas as pd
import pytest

from advssm_torch import rl
from advssm_torch.rl.attackers.standard import NAMED
from advssm_torch.rl.suite.conditions import Defense, Measurement
from advssm_torch.rl.suite.results import worst_case_plan
from advssm_torch.rl.suite.suite import Suite
from advssm_torch.rl.suite.threat import Threat
from advssm_torch.runner.terminal import time_left
from advssm_torch.runner.workload import Workload


def test_rows_count_by_their_steps_and_finished_ones_not_at_all():
    task, attacks = rl.cartpole(), {"learned_attack": NAMED["learned_attack"](rounds=10, episodes=100, steps=48)}
    suite = Suite(task, task.attach(lambda obs: obs[..., 3] > 0), attacks, {}, Threat(), 10, (0,))
    plan, done = worst_case_plan(suite, [Defense()]), np.array([1.0, 0, 0])
    workload, clean = Workload(plan, ()), next(iter(plan))
    assert workload.share(done) == pytest.approx(13_000 / (2 * 13_000 + 48_000 + 64 * 500))
    workload.note(clean, Measurement(done, {}, {"samples": pd.DataFrame({"episode": [0] * 15 + [1] * 5})}, []))
    assert workload.share(done) == pytest.approx(260 / (2 * 260 + 48_000 + 64 * 10))
    assert Workload(plan, [clean]).share(np.array([1, 0.25, 0])) == 0.25


def test_the_time_left_is_the_rest_at_the_speed_so_far():
    found = [time_left(*pair) for pair in ((0.1, 60), (0.01, 120), (0.9, 60), (0, 60), (0.5, 1))]
    assert found == ["roughly 9 min left", "roughly 3.3 h left", "under a minute left", "", ""]
