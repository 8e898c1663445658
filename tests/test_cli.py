"""The command as users run it: errors, sweeps, launchers and the installed wheel."""

import json
import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest
import torch
from conftest import ROOT

from advssm_torch.rl import BUNDLED

QUICK = ("experiment=wind", "episodes=30", "experiment.defenses=[]")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("episode=4", "episode is not a known key; did you mean episodes?"),
        ("experiment=worstcase", "experiment/worstcase; did you mean worst_case?"),
        ("+attack.stpes=3", "attack.stpes is not a known key"),
        ("episodes=1000000000", "lower episodes"),
        ("attack.coverage=95", "attack.coverage=95"),
        ("defenses.wolf_tmd.strength=-1", "defenses.wolf_tmd at strength -1"),
        ("agent=file", "agent.path is required"),
        ("agent=file agent.path=none.zip", "cannot read the checkpoint none.zip"),
        (f"agent=file agent.path={BUNDLED}/ppo-Wind-v0.zip", "2 continuous actions, but CartPole-v1"),
        pytest.param(
            "device=cuda", "use device=cpu", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has a GPU")
        ),
        ("redraw nowhere", "not a readable run folder"),
    ],
)
def test_bad_input_gives_one_message_before_any_work(advssm, tmp_path, arguments, message):
    result = advssm(*arguments.split(), ok=False)
    assert result.stderr.count(message) >= 1
    assert result.stderr.lower().count("error") == 1
    assert not list(tmp_path.rglob("*.csv"))


def test_the_help_is_one_screen_with_examples(advssm):
    lines = advssm("--help").stdout.strip().splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 80
    assert any("experiment=worst_case task=gym" in line for line in lines)


def test_all_launchers_give_the_same_numbers_and_survive_a_failed_job(advssm, tmp_path):
    tables = []
    for launcher in ("basic", "joblib", "submitit_local"):
        sweep = (f"hydra/launcher={launcher}", f"hydra.sweep.dir={launcher}", "attack.coverage=0.75,7,0.95")
        assert "job failed" in advssm("-m", *QUICK, *sweep, ok=False).stderr
        assert "attack.coverage=7" in (tmp_path / launcher / "1/advssm.log").read_text()
        assert json.loads((tmp_path / launcher / "2/run.json").read_text())["threads"] == 1
        advssm("gather", launcher)
        tables.append(pd.read_csv(tmp_path / launcher / "gathered.csv"))
    assert tables[0].groupby("attack.coverage").status.first().to_dict() == {
        0.75: "finished",
        0.95: "finished",
        7: "failed",
    }
    assert tables[0].query("perturbation == 'attack'").mean_return.nunique() == 2
    assert tables[0].equals(tables[1])
    assert tables[0].equals(tables[2])
    advssm(*QUICK, "workers=2", "hydra.run.dir=shared")
    assert (tmp_path / "shared/summary.csv").read_text() == (tmp_path / "basic/2/summary.csv").read_text()


def test_jobs_that_share_a_process_do_not_affect_each_other(advssm, tmp_path):
    advssm("-m", "experiment=multi_step", "episodes=5", "seed=1,2,1", "dtype=float32,float64", "hydra.sweep.dir=sweep")
    tables = [(tmp_path / f"sweep/{index}/summary.csv").read_text() for index in range(6)]
    assert tables[:2] == tables[4:]
    assert len(set(tables)) == 4


def test_the_wheel_runs_from_another_folder(tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "outputs", "build", "*.egg-info", "docs")
    )
    pip = [sys.executable, "-m", "pip", "-q"]
    subprocess.run(
        [*pip, "wheel", "--no-deps", "--no-build-isolation", "--no-index", "-w", tmp_path, source], check=True
    )
    subprocess.run(
        [*pip, "install", "--no-deps", "--no-index", "--target", tmp_path / "site", *tmp_path.glob("*.whl")], check=True
    )
    shutil.rmtree(source)
    # -S leaves out the editable install's import hook, so that only the wheel can supply the package.
    paths = [tmp_path / "site", *(path for path in sys.path if path.endswith("site-packages"))]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    (tmp_path / "pandas.py").write_text("raise SystemExit('the workers must not look in the working directory')")
    subprocess.run(
        [sys.executable, "-S", tmp_path / "site/bin/advssm", *QUICK, "workers=2"], cwd=tmp_path, env=env, check=True
    )
    (summary,) = tmp_path.glob("outputs/*/summary.csv")
    assert len(pd.read_csv(summary)) == 4
