"""What a hardening gains, on CartPole and on two other tasks."""

from collections.abc import Iterable

from manual.cells import markdown, plus_minus
from manual.commands import Command, Measured
from manual.tables import table

SEEDS, RULE_SEEDS = (5, 6, 7), (8, 9, 10)
_HARDEN = "advssm experiment=harden animation=false"
_DQN, _AGENT_TOO = "agent.path=$AGENTS/dqn-CartPole-v1.zip", "experiment.train_agent=true"
_FEWER_ATTACKS, _SHORT_MAP = "experiment.attacks=[learned_attack]", "experiment.envelope_learner=false"

PAIRS = [Command(f"harden_pair_{seed}", f"{_HARDEN} {_DQN} {_AGENT_TOO} seed={seed}") for seed in SEEDS]
RULES = [
    Command(f"harden_rule_{seed}", f"{_HARDEN} {_DQN} {_SHORT_MAP} experiment.rounds=1 seed={seed}")
    for seed in RULE_SEEDS
]
_TASKS = {
    "LunarLander; RL Zoo PPO": Command(
        "harden_lander",
        f"{_HARDEN} {_AGENT_TOO} {_FEWER_ATTACKS} {_SHORT_MAP} task=gym task.id=LunarLander-v3 task.noise=0.5 "
        "agent.path=$AGENTS/ppo-LunarLander-v2.zip",
        ("Box2D",),
    ),
    "InvertedPendulum; [linear](examples/upright.py)": Command(
        "harden_mujoco",
        f"{_HARDEN} {_AGENT_TOO} {_FEWER_ATTACKS} {_SHORT_MAP} task=gym task.id=InvertedPendulum-v5 "
        "task.noise=[0.05,0.02,0.1,0.1] +task.env_kwargs.max_episode_steps=250 "
        "agent.path=docs/examples/upright.py:force",
        ("mujoco",),
    ),
}
_BEFORE_AND_AFTER = ["before: clean", "worst", "after: clean", "**worst**"]
ENVELOPE = "The hardened pair's worst return, over the attacker's radius, rate and timing"


def _clean_and_worst(run: Measured, defense: str) -> list[str]:
    rows = ("clean", "worst_any_reading")
    return [plus_minus(run.estimate("mean_return", defense=defense, perturbation=row)) for row in rows]


def _at_any_radius(run: Measured, timing: str, probability: float) -> str:
    widest = {"timing": timing, "probability": probability, "radius": run.rows("envelope").radius.max()}
    return plus_minus(run.estimate("mean_return", "envelope", **widest))


def _with_caveat(header: list[str], rows: list[list], runs: Iterable[Measured], defense: str) -> str:
    """The table, and the first cells of those rows that a longer training of an attacker might lower."""
    short = [
        str(row[0]).partition(";")[0]
        for row, run in zip(rows, runs, strict=True)
        if len(run.undertrained(defense=defense)) or len(run.undertrained("envelope"))
    ]
    caveat = "Some attacker was still gaining when its training ended, so these rows may be too high"
    return markdown(header, rows) + f"\n\n{caveat}: {', '.join(short)}." * bool(short)


@table(*PAIRS)
def hardened_pair(*runs: Measured) -> str:
    rows = [
        [
            seed,
            *_clean_and_worst(run, "none"),
            _clean_and_worst(run, "learned+agent")[0],
            *(_at_any_radius(run, *cell) for cell in (("random", 0.2), ("chosen", 0.2), ("random", 0.3))),
        ]
        for seed, run in zip(SEEDS, runs, strict=True)
    ]
    header = ["seed", *_BEFORE_AND_AFTER, "with chosen timing", "at 30% of the steps"]
    first, name = runs[0], f"Seed {SEEDS[0]}"
    took = f"{name}'s run took {first.record['seconds'] / 60:.0f} minutes."
    figures = first.figure("worst_case", f"{name} under each attack", "hardened"), first.figure("envelope", ENVELOPE)
    return "\n\n".join([_with_caveat(header, rows, runs, "learned+agent"), took, *figures])


@table(*RULES)
def hardened_rule(*runs: Measured) -> str:
    rows = [
        [seed, _clean_and_worst(run, "learned")[0], _at_any_radius(run, "random", 0.2)]
        for seed, run in zip(RULE_SEEDS, runs, strict=True)
    ]
    return _with_caveat(["seed", "clean", "**worst**"], rows, runs, "learned")


@table(*_TASKS.values())
def hardened_tasks(*runs: Measured) -> str:
    rows = [
        [
            label,
            *_clean_and_worst(run, "none"),
            _clean_and_worst(run, "learned+agent")[0],
            _at_any_radius(run, "random", 0.2),
        ]
        for label, run in zip(_TASKS, runs, strict=True)
    ]
    return _with_caveat(["task; agent", *_BEFORE_AND_AFTER], rows, runs, "learned+agent")
