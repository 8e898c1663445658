"""Workers give what one process would."""

import threading
import time

import numpy as np
import pytest
import torch
from joblib import Parallel, delayed
from toy import AGENT, hold

from advssm_torch import kalman_update, rl
from advssm_torch._support.workers import made_once


def noisy(prediction, obs):
    return kalman_update(prediction, obs + 0.1 * torch.randn_like(obs) + 0.1 * np.random.normal())  # noqa: NPY002


@pytest.mark.slow
def test_a_rule_that_draws_random_numbers_gives_the_same_table_for_any_number_of_workers(caplog):
    state, lock = torch.get_rng_state(), threading.Lock()
    rules = (noisy, noisy, lambda prediction, obs: lock and noisy(prediction, obs))
    tables = [
        rl.evaluate(hold(), AGENT, {"noisy": rule}, ["random"], episodes=30, workers=workers, detector_mean_time=30)
        for rule, workers in zip(rules, (1, 2, 2), strict=True)
    ]
    assert tables[0].caught_mewma.nunique() > 2
    assert tables[0].equals(tables[1])
    assert tables[0].equals(tables[2])
    assert caplog.text.count("working in one process") == 1
    assert torch.equal(state, torch.get_rng_state())


def test_of_workers_that_ask_at_once_one_makes_a_result_and_the_others_read_it(tmp_path):
    made = []

    def ask(worker):
        def make():
            made.append(worker)
            time.sleep(0.05)
            return {"by": worker}

        return made_once(tmp_path / str(worker % 2), make)

    found = Parallel(6, prefer="threads")(delayed(ask)(worker) for worker in range(6))
    assert sorted(worker % 2 for worker in made) == [0, 1]
    assert found == [{"by": worker} for worker in sorted(made, key=lambda worker: worker % 2)] * 3
