"""Reruns into a folder that is not new."""

import json

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toy import KEYS

from advssm_torch.rl.suite.suite import Suite
from advssm_torch.runner.job import redraw

RUN = (
    "experiment=worst_case",
    *KEYS,
    "episodes=10",
    "animation=false",
    "experiment.defenses=[huber]",
    "experiment.attacks=[random,drift_attack]",
)


@pytest.fixture
def interrupt(job, monkeypatch):
    """Runs until the defense meets its last attack. Then `played` lists the conditions of later runs."""
    play, played = Suite.play, []

    def run(*overrides):
        def stopping(self, condition, *rest):
            if condition[:2] == ("drift_attack", "huber"):
                raise KeyboardInterrupt
            return play(self, condition, *rest)

        monkeypatch.setattr(Suite, "play", stopping)
        with pytest.raises(KeyboardInterrupt):
            job(*RUN, *overrides)
        monkeypatch.setattr(Suite, "play", lambda self, *rest: played.append(rest[0][:2]) or play(self, *rest))
        return played

    return run


@pytest.mark.slow
def test_an_interrupted_run_keeps_its_rows_and_resumes_to_the_same_tables(job, interrupt, tmp_path):
    whole, played = job(*RUN, name="whole"), interrupt()
    assert len(pd.read_csv(tmp_path / "run/summary.csv")) == 8
    assert json.loads((tmp_path / "run/run.json").read_text())["status"] == "interrupted"
    assert redraw(tmp_path / "run")
    resumed = job(*RUN, "pdf=true")
    assert played == [("drift_attack", "huber"), ("worst_any_reading", "huber")]
    assert all((resumed / path.name).read_bytes() == path.read_bytes() for path in whole.glob("*.csv"))
    assert len(EventAccumulator(str(resumed)).Reload().Scalars("return/clean/none/0/blind")) == 1
    assert not (resumed / ".progress").exists()


@pytest.mark.slow
def test_other_settings_or_a_changed_file_are_refused_and_nothing_is_lost(job, interrupt, tmp_path):
    (tmp_path / "mine.py").write_text("from advssm_torch import Huber\n")
    mine = f"defenses.huber.build={tmp_path}/mine.py:Huber"
    interrupt(mine)
    before = {path: path.read_bytes() for path in (tmp_path / "run").rglob("*.*") if path.is_file()}
    with pytest.raises(ValueError, match="holds a run with other settings"):
        job(*RUN, mine, "seed=1")
    (tmp_path / "mine.py").write_text("from advssm_torch import Gate as Huber\n")
    with pytest.raises(ValueError, match="a file that it read has changed"):
        job(*RUN, mine)
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.slow
def test_a_finished_run_is_redone_with_a_word_and_one_that_failed_early_is_replaced(job, caplog):
    with pytest.raises(ValueError, match="did you mean huber"):
        job(*RUN, "experiment.defenses=[hubber]")
    folder = job(*RUN, "pdf=true")
    assert "replaces" not in caplog.text
    job(*RUN)
    assert "which this one replaces" in caplog.text
    assert not list(folder.glob("*.pdf"))


@pytest.mark.slow
def test_the_command_leaves_a_refused_folders_configuration_alone(advssm, tmp_path):
    quick = ("experiment=target_directions", "episodes=3", "experiment.printed.steps=2", "hydra.run.dir=run")
    assert "E[g], default ? as printed" in advssm(*quick, env={"PYTHONIOENCODING": "cp1252"}).stdout
    assert (tmp_path / "run/target_directions.png").exists()
    assert "other settings" in advssm(*quick, "seed=5", ok=False).stderr
    assert "seed" not in (tmp_path / "run/.hydra/overrides.yaml").read_text()
