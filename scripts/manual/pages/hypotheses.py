"""The untrained rule that keeps several hypotheses."""

import ast

from manual.cells import markdown, plus_minus
from manual.commands import Command, Measured, examples
from manual.tables import table


@table(examples("hypotheses.md"))
def pushed_readings(run: Measured) -> str:
    printed = zip(["no defense", "`Huber()`", "`Hypotheses()`"], run.printed.splitlines(), strict=True)
    header = ["mean error in position, with its 95% interval", "no push", "3", "10"]
    return markdown(header, [[name, *ast.literal_eval(line)] for name, line in printed])


@table(
    Command(
        "linear_policy",
        "advssm experiment=worst_case agent.path=docs/examples/controller.py:balance animation=false "
        "experiment.defenses=[huber,hypotheses] experiment.attacks=[feedback_attack]",
    )
)
def linear_policy(run: Measured) -> str:
    columns = {"clean": "clean", "worst": "worst in the 95% region", "worst_any_reading": "worst with any reading"}
    rows = [
        [name, *(plus_minus(run.estimate("mean_return", defense=name, perturbation=each)) for each in columns)]
        for name in run.rows().defense.unique()
    ]
    return markdown(["defense", *columns.values()], rows)
