"""The manual's measured tables and figures, which `scripts/reproduce` writes.

Each file in pages/ serves the page of the same name. To add a table, put these two lines into the page,

    <!-- table: my-table -->
    <!-- end -->

and a function from the finished runs to Markdown into that file:

    @table(Command("my_run", "advssm experiment=worst_case agent.path=$AGENTS/dqn-CartPole-v1.zip"))
    def my_table(run: Measured) -> str:
        clean = run.estimate("mean_return", defense="none", perturbation="clean")
        return markdown(["defense", "clean"], [["none", plus_minus(clean)]])
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
