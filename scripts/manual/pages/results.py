"""Agents in the closed loop: the worst cases, and the paper's claims."""

from functools import partial

from advssm_torch._support.statistics import Estimate, mean_interval
from manual.cells import above, below, holds, markdown, percent, plus_minus
from manual.commands import Command, Measured
from manual.pages.paper_offline import CLAIMS
from manual.tables import table

DQN = "agent.path=$AGENTS/dqn-CartPole-v1.zip animation=false"
DETECTORS = {"window": "windowed χ²", "cusum": "CUSUM", "mewma": "MEWMA"}


def _label(run: Measured, defense: str) -> str:
    return defense if defense == "none" else f"`{defense}` {run.rows(defense=defense).strength.iloc[0]:g}"


def _undertrained(run: Measured, **where: str) -> list[str]:
    """The defenses against which the learned attacker's curve was not flat."""
    return [f"`{name}`" for name in run.undertrained(perturbation="learned_attack", **where).defense]


def _gain(run: Measured, first: dict, second: dict) -> Estimate:
    """The first condition's return less the second's, episode by episode."""
    plain = {"perturbation": "attack", "defense": "none", "protocol": "blind"}
    ours, theirs = (run.rows("episodes", **plain | each).set_index("episode")["return"] for each in (first, second))
    return mean_interval(ours - theirs)


def _both_ways(run: Measured, first: dict, second: dict | None = None) -> dict[str, Estimate]:
    """The gain of one defense over another, or over none, under each protocol."""
    return {
        protocol: _gain(run, first | {"protocol": protocol}, second | {"protocol": protocol} if second else {})
        for protocol in ("informed", "blind")
    }


def _gain_claim(claim: str, what: str, gains: dict[str, Estimate]) -> list[str]:
    found = f"{what} {plus_minus(gains['informed'])} informed, and {plus_minus(gains['blind'])} blind."
    return [claim, found, holds(**{protocol: above(gain) for protocol, gain in gains.items()})]


def _against_wolf(run: Measured, strength: float) -> list[list[str]]:
    ours = {"defense": "dir_cov", "strength": strength}
    return [
        _gain_claim(
            f"`dir_cov` beats `{name}`.", f"At c = {strength} it leads by", _both_ways(run, ours, {"defense": name})
        )
        for name in ("wolf_imq", "wolf_tmd")
    ]


HEADLINE = Command(
    "worst_case",
    f"advssm experiment=worst_case {DQN} defenses.wolf_tmd.strength=3 "
    "experiment.defenses=[wolf_tmd,huber,dir_clip,hypotheses]",
)


@table(HEADLINE)
def worst_case(run: Measured) -> str:
    rows = []
    for defense in run.rows().defense.unique():
        mean = {
            name: plus_minus(run.estimate("mean_return", defense=defense, perturbation=name), 0)
            for name in ("clean", "attack", "worst", "worst_any_reading")
        }
        near, far = (run.row(defense=defense, perturbation=name) for name in ("worst", "worst_any_reading"))
        worst = [f"**{mean[row.perturbation]}**, {row.worst_attack.removesuffix('_attack')}" for row in (near, far)]
        rows.append([_label(run, defense), mean["clean"], mean["attack"], *worst])
    parts = [markdown(["defense", "clean", "the paper's attack", "worst plausible", "worst of any reading"], rows)]
    if short := _undertrained(run):
        parts.append(f"The learned attacker reached its cap while still gaining against: {', '.join(short)}.")
    run.figure("episode", "")  # evaluation.md shows it
    return "\n\n".join([*parts, run.figure("worst_case", "Each defense under each attack")])


@table(
    Command(
        "wind_gates",
        "advssm experiment=wind animation=false episodes=500 experiment.perturbations=[search_attack] "
        "experiment.defenses=[wolf_tmd,reset_gate]",
    )
)
def wind_gates(run: Measured) -> str:
    blind = partial(run.estimate, "mean_return", protocol="blind")
    rows = [
        [_label(run, name), *(plus_minus(blind(defense=name, perturbation=p), 0) for p in ("clean", "search_attack"))]
        for name in ("none", "wolf_tmd", "reset_gate")
    ]
    return markdown(["defense", "clean", "`search_attack`"], rows)


@table(HEADLINE)
def detectors(run: Measured) -> str:
    caught = partial(run.estimate, perturbation="worst")
    rows = [
        [_label(run, defense), *(percent(caught(f"caught_{name}", defense=defense)) for name in DETECTORS)]
        for defense in run.rows().defense.unique()
    ]
    return markdown(["defense", *DETECTORS.values()], rows)


@table(Command("stealth", f"advssm experiment=stealth {DQN} experiment.detectors=[mewma] experiment.mean_times=[1000]"))
def stealth(run: Measured) -> str:
    plain, learned = (
        plus_minus(run.estimate("mean_return", perturbation=name, detector="mewma"))
        for name in ("lookahead_attack", "learned_attack")
    )
    found = f"Against MEWMA, the look-ahead attack leaves {plain}, and the learned one {learned}."
    return found + " Its training reached its cap while still gaining." * bool(_undertrained(run, detector="mewma"))


@table(
    Command("cartpole", f"advssm experiment=cartpole {DQN}"),
    Command(
        "cartpole_process_noise",
        f"advssm experiment=cartpole {DQN} task.discount=1 task.process_ratio=10 experiment.perturbations=[attack] "
        "experiment.defenses=[dir_cov] defenses.dir_cov.strength=2",
    ),
)
def cartpole_claims(run: Measured, noisy: Measured) -> str:
    attack, chance = (run.estimate("mean_return", defense="none", perturbation=name) for name in ("attack", "random"))
    strong, middle = ({"defense": "dir_cov", "strength": strength} for strength in (2, 1))
    gains, noisy_gains = _both_ways(run, strong), _both_ways(noisy, strong)
    rows = [
        [
            "The attack is worse than random noise.",
            f"It leaves {plus_minus(attack)}, against {plus_minus(chance)}.",
            holds(below(attack, chance)),
        ],
        _gain_claim("`dir_cov` helps.", "At c = 2 it gains", gains),
        _gain_claim("It is best at c = 2.", "That leads c = 1 by", _both_ways(run, strong, middle)),
        *_against_wolf(run, 2),
        [
            "It helps most under large process noise.",
            "With W = 10 V it gains {} informed, and {} blind.".format(*map(plus_minus, noisy_gains.values())),
            holds(**{protocol: above(noisy_gains[protocol], gain) for protocol, gain in gains.items()}),
        ],
    ]
    return markdown(CLAIMS, rows) + "\n\n" + run.figure("returns", "Defenses on CartPole", "cartpole")


@table(
    Command("wind", "advssm experiment=wind animation=false defenses.dir_cov.strength=2"),
    Command("wind_covariance", "advssm experiment=wind_covariance experiment.coverages=[0.95]"),
)
def wind_claims(run: Measured, scales: Measured) -> str:
    harm = _gain(run, {}, {"perturbation": "random"})
    paired = partial(scales.estimate, "difference", "paired")
    weak, strong = (paired(perturbation="attack", process_scale=scale) for scale in (1, 4))
    short, *level = (paired(perturbation="oracle_attack", process_scale=scale) for scale in (1, 2, 4))

    def mean(quantity: str, perturbation: str, defense: str) -> Estimate:
        bins = run.rows("histograms", quantity=quantity, perturbation=perturbation, defense=defense, protocol="blind")
        return Estimate(*bins.iloc[0][["mean", "mean_low", "mean_high"]])

    sizes = [mean("size", name, "none") for name in ("attack", "random")]
    gamma = mean("gamma", "random", "dir_cov")
    rows = [
        ["The attack is worse than random noise.", f"The difference is {plus_minus(harm)}.", holds(below(harm))],
        [
            "More so as W grows against V.",
            f"It is {plus_minus(weak)} at 1 : 4, and {plus_minus(strong)} at 4 : 1.",
            holds(below(strong, weak)),
        ],
        [
            "It matches the oracle when V ≤ W.",
            "The oracle differs by {} at 2 : 2, and {} at 4 : 1.".format(*map(plus_minus, level)),
            holds(*(not below(each) for each in level)),
        ],
        ["It falls short when V = 4 W.", f"The oracle differs by {plus_minus(short)}.", holds(below(short))],
        _gain_claim("`dir_cov` helps.", "At c = 2 it gains", _both_ways(run, {"defense": "dir_cov"})),
        *_against_wolf(run, 2),
        [
            "Attacks can be smaller than random noise.",
            "Their mean size is {}, against {}.".format(*map(plus_minus, sizes)),
            "not on average" if above(*sizes) else holds(below(*sizes)),
        ],
        ["γ is near 0 for random noise.", f"Its mean is {plus_minus(gamma)}.", holds(below(gamma, 0.2))],
    ]
    figures = [
        scales.figure("paired", "The attack at each W : V", "wind_covariance"),
        run.figure("returns", "Defenses on wind", "wind"),
        run.figure("histograms", "γ and perturbation size", "wind_histograms"),
        run.figure("trajectories", "Sample trajectories", "wind_trajectories"),
    ]
    return markdown(CLAIMS, rows) + "\n\n" + "\n".join(figures)
