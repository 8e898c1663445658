"""The released WocaR policies under the standard threat, bare and behind a filter."""

from manual.cells import markdown, number, plus_minus
from manual.commands import Command, Measured
from manual.tables import table

EPSILON = {"Walker2d": 0.05, "Hopper": 0.075}
PUBLISHED = {"Walker2d": (4132, 2932), "Hopper": (3624, 2642)}  # the WocaR paper's: clean, and its strongest attack
ATTACKS = ("action_attack", "steering_attack")
SHORT = "episodes=30 attacks.steering_attack.rounds=100"
# Of the few limits that were tried on clean episodes at seed 1, the tightest that mostly kept the hopper on its foot.
RULES = "defenses.huber.strength=6 defenses.hypotheses.strength=3 defenses.hypotheses.outer_limit=7"


def _command(name: str, task: str, keys: str) -> Command:
    line = (
        f"POLICY=$AGENTS/wocar-{task}-v4.npz advssm experiment=worst_case task=gym task.id={task}-v4 "
        f"agent.path=docs/examples/arrays.py:policy attack.norm=linf attack.epsilon={EPSILON[task]} "
        f"attack.probability=1 experiment.attacks=[{','.join(ATTACKS)}] animation=false {keys}"
    )
    return Command(name, line, packages=("mujoco",))


WALKER = _command("wocar_walker", "Walker2d", "task.noise=0 experiment.defenses=[]")
HOPPER = _command("wocar_hopper", "Hopper", f"task.noise=0 experiment.defenses=[] {SHORT}")
WALKER_FILTERED = _command(
    "wocar_walker_filtered",
    "Walker2d",
    "task.noise=0.05 experiment.defenses=[huber] any_reading.enabled=false defenses.huber.strength=6",
)
HOPPER_FILTERED = _command(
    "wocar_hopper_filtered",
    "Hopper",
    f"task.noise=0.05 experiment.defenses=[huber,hypotheses] any_reading.enabled=false {RULES} {SHORT}",
)


def _returns(run: Measured, defense: str = "none") -> list[str]:
    return [plus_minus(run.estimate("mean_return", defense=defense, perturbation=each)) for each in ("clean", *ATTACKS)]


@table(WALKER, HOPPER)
def robust_agents(*runs: Measured) -> str:
    rows = []
    for (task, epsilon), run in zip(EPSILON.items(), runs, strict=True):
        rounds = len(run.rows("learning", perturbation="steering_attack"))
        budget = [run.record["settings"]["episodes"], rounds, f"{run.record['seconds'] / 60:.0f} min"]
        rows.append([f"{task}-v4", epsilon, *budget, *_returns(run), " and ".join(map(number, PUBLISHED[task]))])
    header = ["task", "ε", "episodes", "rounds", "time", "clean", *(f"`{name}`" for name in ATTACKS), "published"]
    return markdown(header, rows)


@table(WALKER, WALKER_FILTERED, HOPPER, HOPPER_FILTERED)
def filter_in_front(*runs: Measured) -> str:
    rules = {"none": "the plain filter", "huber": "`huber` at 6", "hypotheses": "`hypotheses` at 3"}
    rows = []
    for task, bare, filtered in zip(EPSILON, runs[::2], runs[1::2], strict=True):
        rows.append([task, "no noise, no filter", *_returns(bare)])
        rows += [[task, rules[name], *_returns(filtered, name)] for name in filtered.rows().defense.unique()]
    return markdown(["policy", "in front of it", "clean", *(f"`{name}`" for name in ATTACKS)], rows)
