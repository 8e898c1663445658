"""The manual's examples run, its commands are valid, and its links lead somewhere."""

import re
import shlex

import pandas as pd
import pytest
from conftest import ROOT, configure

from advssm_torch.logs.read.model_file import read_model_file
from advssm_torch.runner.job import read_settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
@pytest.mark.slow
def test_python_examples_run(page):
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_commands_are_valid(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if words and words[0] in ("advssm", "scripts/run") and "-m" not in words:
            assert read_settings(configure(*words[1:])).seed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], name


def test_every_figure_is_shown():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert not [path.name for path in (ROOT / "docs/figures").iterdir() if f"figures/{path.name})" not in text]


def test_the_model_file_example_loads(tmp_path):
    (tmp_path / "model.yaml").write_text(blocks(ROOT / "docs/data.md", "yaml")[0])
    assert read_model_file(tmp_path / "model.yaml").build().state_dim == 2


@pytest.mark.slow
def test_the_mountain_car_example_runs(job, no_figures, zoo):
    example = ROOT / "docs/examples/mountain_car.py"
    assert any(example.read_text() in blocks(page, "python") for page in PAGES)
    task = ("experiment=closed_loop", "task=custom", f"task.build={example}:make_task", "experiment.defenses=[huber]")
    folder = job(*task, "agent=file", f"agent.path={zoo}/dqn-MountainCar-v0.zip", "episodes=40", "animation=false")
    returns = pd.read_csv(folder / "summary.csv").query("defense == 'none'").set_index("perturbation").mean_return
    assert returns["attack"] < returns["noiseless"] > -115
