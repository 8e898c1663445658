"""The paper's claims about simulated linear systems. Each verdict is read from the intervals."""

from functools import partial

from manual.cells import above, below, holds, markdown, percent, plus_minus
from manual.commands import Command, Measured
from manual.tables import table

CLAIMS = ["the paper says", "we measure", "holds?"]


def _experiment(name: str) -> Command:
    return Command(name, f"advssm experiment={name}")


def _scaled(radius: float, keys: str) -> list[Command]:
    strengths = {"state_time": "", "state_defense": " experiment.strengths=[1,100]"}
    return [Command(f"{name}_{radius:g}", f"advssm experiment={name} {keys}{own}") for name, own in strengths.items()]


TIME, DEFENSE = _experiment("state_time"), _experiment("state_defense")
SCALINGS = {
    "at most 0.5": _scaled(0.5, "system.max_radius=0.5 system.scaled_radius=0.5"),
    "at most 2": _scaled(2, "system.max_radius=2 system.scaled_radius=2"),
    "as drawn": _scaled(1e9, "system.max_radius=1e9"),
}


@table(_experiment("state_attack"), _experiment("state_coverage"), TIME, DEFENSE)
def state_claims(attack: Measured, coverage: Measured, time: Measured, defense: Measured) -> str:
    there, next_step, late = (attack.estimate("shift", step=step) for step in (4, 5, 11))
    tight, loose = (coverage.estimate("shift", radius_sq=radius_sq) for radius_sq in (1, 9.21))
    turn = coverage.estimate("turn", radius_sq=9.21)
    first, middle, last = (time.estimate("local", perturbation="attack", t=t) for t in (0, 6, 11))
    first_over, but_one, last_over = (time.estimate("over_middle", perturbation="attack", t=t) for t in (0, 10, 11))
    attacked = partial(defense.estimate, perturbation="attack")
    rows = [
        [
            "The effect stays near the attacked step.",
            f"The estimate shifts by {plus_minus(there)} there, {plus_minus(next_step)} one step later, and "
            f"{plus_minus(late)} seven later.",
            holds(above(there, next_step), above(next_step, late)),
        ],
        [
            "A looser constraint gives a stronger attack, in a slightly different direction.",
            f"From ρ = 1 to 9.21 the shift goes from {plus_minus(tight)} to {plus_minus(loose)}, and the direction "
            f"turns by {plus_minus(turn)} degrees.",
            holds(above(loose, tight), above(turn)),
        ],
        [
            "The last step is the most vulnerable, and the first the least.",
            f"The local error is {plus_minus(last)} at the last, {plus_minus(middle)} in the middle, and "
            f"{plus_minus(first)} at the first.",
            holds(above(last_over), below(first_over)),
        ],
        [
            "The last but one is slightly less vulnerable than the middle.",
            f"Its local error differs from the middle's by {plus_minus(but_one)}.",
            holds(below(but_one)),
        ],
    ]
    for error in ("local", "global"):
        none = attacked(error, defense="none")
        informed, blind = (attacked(error, strength=100, protocol=each) for each in ("informed", "blind"))
        found = "At c = 100 it goes from {} to {} informed, and to {} blind.".format(
            *map(plus_minus, (none, informed, blind))
        )
        verdict = holds(informed=below(informed, none), blind=below(blind, none))
        rows.append([f"A larger λ lowers the {error} error.", found, verdict])
    clean, struck = (
        defense.estimate("gamma", perturbation=p, strength=1, protocol="blind") for p in ("clean", "attack")
    )
    found = f"Their mean γ is {plus_minus(clean)} at c = 1, against {plus_minus(struck)} under attack."
    rows.append(["Clean observations get γ near 0, and are left alone.", found, holds(below(clean, 0.2))])
    figures = [
        attack.figure("state_attack", "One attacked observation"),
        coverage.figure("state_coverage", "Direction against the constraint level"),
        time.figure("state_time", "Error against the attacked step"),
        defense.figure("state_defense", "Error against the defense's strength"),
    ]
    return markdown(CLAIMS, rows) + "\n\n" + "\n".join(figures)


@table(*(command for pair in SCALINGS.values() for command in pair))
def scaling(*runs: Measured) -> str:
    rows = []
    for name, time, defense in zip(SCALINGS, runs[::2], runs[1::2], strict=True):
        blind = partial(defense.estimate, perturbation="attack", protocol="blind")
        cells = [
            *(time.estimate("over_middle", perturbation="attack", t=t) for t in (0, 10)),
            *(blind("local", strength=strength) for strength in (0, 100)),
            blind("global_change", strength=100),
            blind("gamma", strength=1, perturbation="clean"),
        ]
        rows.append([name, *map(plus_minus, cells)])
    header = ["spectral radius", "local error: first step less the middle", "last but one less the middle"]
    header += ["local error: no defense", "blind at c = 100", "change in the global error, blind at c = 100"]
    return markdown([*header, "γ on clean steps"], rows)


@table(
    _experiment("target_attack"),
    Command("target_attack_long", "advssm experiment=target_attack episodes=10000 experiment.strengths=[10]"),
    _experiment("target_directions"),
    _experiment("reward_poisoning"),
)
def target_claims(attack: Measured, long: Measured, directions: Measured, poisoning: Measured) -> str:
    none = partial(attack.estimate, defense="none")
    blind = partial(attack.estimate, strength=10, protocol="blind")
    clean, struck = (none("score", perturbation=each) for each in ("clean", "attack"))
    restored = blind("score", perturbation="attack")
    rates = [
        each(rate, perturbation="attack") for rate in ("false_positive", "false_negative") for each in (none, blind)
    ]
    change = partial(long.estimate, perturbation="clean", strength=10)
    fewer = {each: change("false_positive_change", protocol=each) for each in ("informed", "blind")}
    plain, defended = (each("local", perturbation="clean") for each in (none, blind))
    entries = [directions.estimate("mean", measure=f"|u{entry}|") for entry in (1, 2, 3)]
    honest, chance, poisoned = (
        poisoning.estimate("reward", perturbation=each, coverage=0.95) for each in ("clean", "random", "attack")
    )
    gain = directions.estimate("mean", measure="E[g], default − as printed")
    rows = [
        [
            "The attack raises E[g], and λ brings it back.",
            f"It is {plus_minus(clean)} clean, {plus_minus(struck)} attacked, and {plus_minus(restored)} defended.",
            holds(above(struck, clean), below(restored, struck)),
        ],
        [
            "Under attack, λ trades false positives for false negatives.",
            "The first go from {} to {}, and the second from {} to {}.".format(*map(percent, rates)),
            holds(above(*rates[:2]), below(*rates[2:])),
        ],
        [
            "Without attack, λ removes about 1% of false positives.",
            f"Over 10,000 episodes their rate changes by {percent(fewer['blind'])}, or {percent(fewer['informed'])} "
            f"informed. False negatives change by {percent(change('false_negative_change', protocol='blind'))}.",
            holds(**{protocol: below(each) for protocol, each in fewer.items()}),
        ],
        [
            "Without attack, λ raises the error.",
            f"It goes from {plus_minus(plain)} to {plus_minus(defended)}.",
            holds(above(defended, plain)),
        ],
        [
            "The first dimension plays no part in the worst direction.",
            "The unit direction's entries have sizes {}, {} and {}.".format(*map(plus_minus, entries)),
            "in part"
            if below(entries[0], min(entries[1:])) and above(entries[0], 0.1)
            else holds(below(entries[0], 0.1)),
        ],
        [
            "Reward poisoning is the same attack.",
            f"The step's expected reward goes from {plus_minus(honest)} to {plus_minus(poisoned)}, and to "
            f"{plus_minus(chance)} under a random replacement.",
            holds(below(poisoned, chance)),
        ],
    ]
    figures = [
        attack.figure("target_scores", "E[g] attacked and defended"),
        attack.figure("target_rates", "Error rates against λ"),
        directions.figure("target_directions", "The density of directions"),
    ]
    solver = (
        f"The E[g] that our default PGD reaches in 30 steps, less that of Algorithm 2 in 700, is {plus_minus(gain)}."
    )
    return "\n\n".join([markdown(CLAIMS, rows), solver, "\n".join(figures)])


@table(_experiment("multi_step"))
def several_steps(run: Measured) -> str:
    rows = [
        [
            steps,
            *(plus_minus(run.estimate(column, steps=steps)) for column in ("joint", "separate")),
            percent(run.estimate("unscaled_detected", steps=steps)),
        ]
        for steps in (2, 6)
    ]
    header = ["steps", "shift by a joint attack", "by separate attacks", "separate attacks detected, unless scaled"]
    return markdown(header, rows) + "\n\n" + run.figure("multi_step", "Joint and separate attacks")


@table(_experiment("gray_box"))
def gray_box(run: Measured) -> str:
    attackers = {"true model": "the true model", "one wrong model": "one wrong model", "gray box": "eight wrong models"}
    at = partial(run.estimate, uncertainty=0.4)
    rows = [
        [label, plus_minus(at("shift", attacker=name)), percent(at("detected", attacker=name))]
        for name, label in attackers.items()
    ]
    figure = run.figure("gray_box", "Damage and detection against uncertainty")
    return markdown(["the attacker has", "shift", "detected"], rows) + "\n\n" + figure
