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

QUICK = ("experiment=wind", "episodes=30", "experiment.defenses=[]", "task.horizon=10", "animation=false")


@pytest.mark.slow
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


SMALL = ("experiment=multi_step", "episodes=4", "seed=3")


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    ["--config-path {} --config-name config", "-cp first/.hydra", "--config-dir=first/.hydra -cn config.yaml"],
)
def test_a_run_is_repeated_from_its_saved_configuration(advssm, no_figures, tmp_path, words):
    advssm(*SMALL, "hydra.run.dir=first")
    assert "results are in" in advssm(*words.format(tmp_path / "first/.hydra").split()).stderr
    (again,) = tmp_path.glob("outputs/*_multi_step")
    for name in ("summary.csv", ".hydra/config.yaml", ".hydra/overrides.yaml"):
        assert (again / name).read_text() == (tmp_path / "first" / name).read_text()


@pytest.mark.slow
def test_a_repeated_run_takes_overrides_and_sweeps_and_spares_the_first(advssm, no_figures, tmp_path):
    advssm(*SMALL, "hydra.run.dir=first")
    saved = (tmp_path / "first/.hydra/config.yaml").read_text()
    assert "other settings of seed" in advssm("-cp", "first/.hydra", "seed=4", "hydra.run.dir=first", ok=False).stderr
    assert saved == (tmp_path / "first/.hydra/config.yaml").read_text()
    assert advssm("-c", "job", "-cp", "first/.hydra").stdout == saved
    advssm("-m", "-cp", "first/.hydra", "seed=4,3", "hydra.sweep.dir=sweep")
    first, other, same = ((tmp_path / name / "summary.csv").read_text() for name in ("first", "sweep/0", "sweep/1"))
    assert first == same != other
    advssm("gather", "sweep")
    assert set(pd.read_csv(tmp_path / "sweep/gathered.csv").seed) == {3, 4}
    assert "neither experiment.name" in advssm("-cp", "first/.hydra", "-cn", "hydra", ok=False).stderr


def test_a_users_own_configuration_is_found_by_a_relative_path(advssm, tmp_path):
    shutil.copytree(ROOT / "conf", tmp_path / "mine")
    (tmp_path / "mine/short.yaml").write_text("defaults: [config, _self_]\nseed: 77\n")
    for option in ("--config-path", "--config-dir"):
        assert "seed: 77" in advssm(option, "mine", "--config-name", "short", "--cfg", "job").stdout


@pytest.mark.slow
def test_the_help_is_one_screen_with_examples(advssm):
    lines = advssm("--help").stdout.strip().splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 80
    assert any("experiment=worst_case task=gym" in line for line in lines)


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_gives_the_numbers_of_the_basic_one_and_survives_a_failed_job(
    advssm, no_figures, tmp_path, launcher
):
    tables = []
    for name, more in (("basic", ",0.75"), (launcher, "")):
        sweep = (f"hydra/launcher={name}", f"hydra.sweep.dir={tmp_path / name}", f"attack.coverage=7,0.95{more}")
        assert "job failed" in advssm("-m", *QUICK, *sweep, ok=False).stderr
        assert "attack.coverage=7" in (tmp_path / name / "0/advssm.log").read_text()
        assert json.loads((tmp_path / name / "1/run.json").read_text())["threads"] == 1
        advssm("gather", name)
        tables.append(pd.read_csv(tmp_path / name / "gathered.csv"))
    statuses = tables[0].groupby("attack.coverage").status.first()
    assert statuses.to_dict() == {0.75: "finished", 0.95: "finished", 7: "failed"}
    assert tables[0].query("perturbation == 'attack'").mean_return.nunique() == 2
    assert tables[0].query("job < 2").equals(tables[1])


@pytest.mark.slow
def test_jobs_that_share_a_process_do_not_affect_each_other(advssm, no_figures, tmp_path):
    advssm("-m", "experiment=multi_step", "episodes=5", "seed=1,2,1", "dtype=float32,float64", "hydra.sweep.dir=sweep")
    tables = [(tmp_path / f"sweep/{index}/summary.csv").read_text() for index in range(6)]
    assert tables[:2] == tables[4:]
    assert len(set(tables)) == 4


@pytest.mark.slow
def test_the_wheel_runs_from_another_folder_and_its_workers_give_the_numbers_of_one_process(tmp_path, job):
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
    assert summary.read_text() == (job(*QUICK) / "summary.csv").read_text()
