"""What a hardening gains, on CartPole and on two other tasks."""

import pandas as pd

from advssm_torch.rl.hardening.envelope import worst_cells
from advssm_torch.runner.figures.hardening import draw_envelope
from manual import ROOT
from manual.cells import markdown, plus_minus
from manual.commands import Command, Measured
from manual.tables import table

SEEDS = (1, 2, 3)
_HARDEN = "advssm experiment=harden animation=false"
_DQN, _AGENT_TOO = "agent.path=$AGENTS/dqn-CartPole-v1.zip", "experiment.train_agent=true"
_FEWER_ATTACKS, _SHORT_MAP = "experiment.attacks=[learned_attack]", "experiment.envelope_learner=false"

_STRONGEST = "experiment.attacks=[learned_attack,lookahead_attack]"

PAIRS = [
    Command(f"harden_pair_{seed}", f"{_HARDEN} {_DQN} {_AGENT_TOO} seed={seed}" + f" {_STRONGEST}" * (seed != SEEDS[0]))
    for seed in SEEDS
]
WIDER = [
    Command(
        f"{pair.name}_wider",
        f"advssm experiment=worst_case animation=false agent.path=$RUNS/{pair.name}/agent.zip "
        f"experiment.defenses=[learned] defenses.learned.path=$RUNS/{pair.name}/rule.pt {attacks} "
        f"attack.coverage=1 any_reading.prepared_at={radii} seed=4",
        after=(pair,),
    )
    for pair, (attacks, radii) in zip(PAIRS, [(_STRONGEST, "[1.2,1.5]"), *[(_FEWER_ATTACKS, "[1.5]")] * 2], strict=True)
]
RULES = [
    Command(f"harden_rule_{seed}", f"{_HARDEN} {_DQN} {_FEWER_ATTACKS} {_SHORT_MAP} seed={seed}") for seed in SEEDS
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
ENVELOPE = "The hardened pair's worst return, over the attacker's radius, rate and timing"


def _clean_and_worst(run: Measured, defense: str) -> list[str]:
    rows = ("clean", "worst_any_reading")
    return [plus_minus(run.estimate("mean_return", defense=defense, perturbation=row)) for row in rows]


def _at_any_radius(run: Measured, timing: str, probability: float) -> str:
    widest = {"timing": timing, "probability": probability, "radius": run.rows("envelope").radius.max()}
    found = [run.estimate("mean_return", "envelope", **widest)]
    if (timing, probability) == ("random", 0.2):  # the threat of the run's own table
        defense = run.rows().defense.iloc[-1]
        found += [run.estimate("mean_return", defense=defense, perturbation=x) for x in ("worst", "worst_any_reading")]
    return plus_minus(min(found))


def _envelope_with(run: Measured, wider: Measured) -> str:
    """The run's own figure, in which the attacker that trained at a wider radius competes too."""
    cells, worst = run.rows("envelope"), wider.row(defense="learned", perturbation="worst")
    own = cells[(cells.timing == "random") & (cells.probability == 0.2) & (cells.radius >= worst.radius)]
    own = own.assign(**worst[["mean_return", "ci_low", "ci_high"]].astype(float))
    figure = draw_envelope(worst_cells(pd.concat([cells, own])), run.rows())
    figure.savefig(ROOT / "docs/figures/envelope.png", dpi=130)
    return f"![{ENVELOPE}](figures/envelope.png)"


@table(*PAIRS, *WIDER)
def hardened_pair(*both: Measured) -> str:
    runs, wider = both[: len(SEEDS)], both[len(SEEDS) :]
    rows = [
        [
            seed,
            *_clean_and_worst(run, "none"),
            _clean_and_worst(run, "learned+agent")[0],
            _at_any_radius(run, "random", 0.2),
            plus_minus(later.estimate("mean_return", defense="learned", perturbation="worst")),
            *(_at_any_radius(run, *cell) for cell in (("chosen", 0.2), ("random", 0.3))),
        ]
        for seed, run, later in zip(SEEDS, runs, wider, strict=True)
    ]
    after = ["after: clean", "worst in its own run", "**trained wider**", "with chosen timing", "at 30% of the steps"]
    took = f"Seed 1's run took {runs[0].record['seconds'] / 60:.0f} minutes."
    figures = runs[0].figure("worst_case", "Seed 1 under each attack", "hardened"), _envelope_with(runs[0], wider[0])
    return "\n\n".join([markdown(["seed", "before: clean", "worst", *after], rows), took, *figures])


@table(*RULES)
def hardened_rule(*runs: Measured) -> str:
    rows = [
        [seed, _clean_and_worst(run, "learned")[0], _at_any_radius(run, "random", 0.2)]
        for seed, run in zip(SEEDS, runs, strict=True)
    ]
    return markdown(["seed", "clean", "**worst**"], rows)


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
    return markdown(["task; agent", "before: clean", "worst", "after: clean", "**worst**"], rows)
