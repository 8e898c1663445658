"""What a sweep over a defense's strength leaves for TensorBoard."""

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


@pytest.mark.slow
def test_a_sweep_over_a_strength_shares_its_tags_and_shows_its_comparison(advssm, tmp_path, no_figures):
    keys = ["experiment=wind", "episodes=8", "task.horizon=10", "animation=false", "experiment.perturbations=[]"]
    keys += ["experiment.defenses=[huber,wolf_imq]", "defenses.wolf_imq.strength=[1,2]", "hydra.sweep.dir=sweep"]
    advssm("-m", *keys, "defenses.huber.strength=0.5,2")
    means = []
    for job, strength in enumerate(["0.5", "2"]):
        events = EventAccumulator(str(tmp_path / f"sweep/{job}")).Reload()
        summary = pd.read_csv(tmp_path / f"sweep/{job}/summary.csv").set_index(["perturbation", "defense", "protocol"])
        row = summary.sort_index().loc[[("clean", "huber", "blind")]].iloc[0]
        shares = {f"share/{name}": name for name in ("alarms_clean", "alarms_clean_low", "alarms_clean_high")}
        for tag, column in {
            "return": "mean_return",
            "return_low": "ci_low",
            "return_high": "ci_high",
            **shares,
        }.items():
            for condition in (f"clean/huber/{strength}/blind", "clean/huber/blind"):
                assert [event.value for event in events.Scalars(f"{tag}/{condition}")] == [pytest.approx(row[column])]
        assert "return/clean/wolf_imq/blind" not in events.Tags()["scalars"]  # it would mix two strengths
        means.append(row.mean_return)
    (first,) = (tmp_path / "sweep").glob("events.*")
    advssm("gather", "sweep")
    assert not first.exists() and len(EventAccumulator(str(tmp_path / "sweep")).Reload().Images("comparison")) == 1
    compared = pd.read_csv(tmp_path / "sweep/comparison.csv").query("perturbation == 'clean' and protocol == 'blind'")
    assert compared.query("defense == 'huber'").difference.iloc[1] == pytest.approx(means[1] - means[0])
    assert list(compared.query("defense == 'wolf_imq'").difference.dropna()) == [0, 0]
