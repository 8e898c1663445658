"""Undefended agents on other tasks than the built-in CartPole."""

from manual.cells import markdown, percent, plus_minus
from manual.commands import Command, Measured
from manual.tables import table

PERTURBATIONS = ["noiseless", "clean", "random", "attack", "drift_attack"]
_PLAY = "advssm experiment=closed_loop episodes=100 animation=false experiment.defenses=[] experiment.perturbations="
_TASKS = {
    "CartPole, fitted; DQN": ("dqn-CartPole-v1", "task=gym task.id=CartPole-v1 task.noise=[0.1,0.22,0.05,0.22]", ()),
    "Pendulum, built in; SAC": ("sac-Pendulum-v1", "task=pendulum", ()),
    "LunarLander, fitted; PPO": ("ppo-LunarLander-v2", "task=gym task.id=LunarLander-v3 task.noise=0.5", ("Box2D",)),
}


@table(
    *(
        Command(f"task_{agent}", f"{_PLAY}[random,attack,drift_attack] {keys} agent.path=$AGENTS/{agent}.zip", needs)
        for agent, keys, needs in _TASKS.values()
    )
)
def other_tasks(*runs: Measured) -> str:
    rows = [
        [
            label,
            percent(run.estimate("alarms_clean", perturbation="clean")),
            *(plus_minus(run.estimate("mean_return", perturbation=name)) for name in PERTURBATIONS),
        ]
        for label, run in zip(_TASKS, runs, strict=True)
    ]
    return markdown(["task; agent", "honest alarms", *(f"`{name}`" for name in PERTURBATIONS)], rows)
