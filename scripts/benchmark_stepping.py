"""Times three ways to step a batch of MuJoCo episodes on two cores. The package uses the second."""

import time
from collections.abc import Callable
from multiprocessing import Pipe, Process
from multiprocessing.connection import Connection

import numpy as np

from advssm_torch._support.threads import second_thread
from advssm_torch.rl.tasks.environments import Plant

PLANT = Plant("Walker2d-v5", {"terminate_when_unhealthy": False})
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (300, 64, 6))  # (steps, episodes, joints)

Step = Callable[[np.ndarray], object]


def batch(episodes: int) -> Step:
    envs = PLANT.vector(episodes, restart=False)
    envs.reset(seed=0)
    return envs.step


def serve(pipe: Connection, episodes: int) -> None:
    step = batch(episodes)
    pipe.send("ready")
    while True:
        pipe.send(step(pipe.recv()))


def in_two_processes(episodes: int) -> Step:
    (pipe, far_end), half = Pipe(), episodes // 2
    Process(target=serve, args=(far_end, half), daemon=True).start()
    own = batch(episodes - half)
    pipe.recv()

    def step(actions: np.ndarray) -> object:
        pipe.send(actions[:half])
        return own(actions[half:]), pipe.recv()

    return step


def rate(make: Callable[[int], Step]) -> str:
    step, began = make(ACTIONS.shape[1]), time.perf_counter()
    for actions in ACTIONS:
        step(actions)
    return f"{round(ACTIONS[..., 0].size / (time.perf_counter() - began), -2):,.0f}"


def main() -> None:
    alone, processes = rate(batch), rate(in_two_processes)
    with second_thread():
        threads = rate(batch)
    found = f"{alone} on one thread, {threads} on two, {processes} in two processes"
    print(f"Walker2d steps a second, in a batch of 64: {found}")


if __name__ == "__main__":
    main()
