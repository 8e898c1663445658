"""A second thread changes nothing but the time."""

import threading

import gymnasium
import numpy as np
import pytest

from advssm_torch._support.threads import map_on_threads, second_thread
from advssm_torch.rl.tasks.environments import Plant
from advssm_torch.rl.tasks.played_once import step_together


@pytest.mark.slow
def test_batches_that_step_on_threads_give_what_gymnasium_gives_for_each_episode():
    pytest.importorskip("mujoco")
    plant, sizes = Plant("InvertedPendulum-v5"), (2, 5)
    batches, alone = [plant.vector(size, restart=False) for size in sizes], gymnasium.make(plant.env_id)
    actions = np.random.default_rng(0).uniform(-3, 3, (12, sum(sizes), 1)).astype(np.float32)
    for batch, seed in zip(batches, (0, sizes[0]), strict=True):
        batch.reset(seed=seed)
    with second_thread():
        steps = [step_together(batches, np.split(each, [sizes[0]])) for each in actions]
    states = np.array([np.concatenate([outcome[0] for outcome in step]) for step in steps])
    for episode in range(sum(sizes)):
        alone.reset(seed=episode)
        ended = False
        for action, state in zip(actions[:, episode], states[:, episode], strict=True):
            if not ended:
                expected, _, ended, *_ = alone.step(action)
            assert state.tolist() == expected.tolist()
    assert all(batch.threaded for batch in batches)
    assert not Plant(plant.env_id, wrappers=(gymnasium.Wrapper,)).vector(1, restart=False).threaded


def test_both_threads_work_and_an_error_in_the_second_is_raised():
    both, main = threading.Barrier(2, timeout=30), threading.current_thread()

    def fail_in_the_second(item):
        if item < 2:
            both.wait()
        if threading.current_thread() is not main:
            raise KeyError(item)

    with second_thread(), pytest.raises(KeyError):
        map_on_threads(fail_in_the_second, range(8))
