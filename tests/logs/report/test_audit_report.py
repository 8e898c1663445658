"""What the audit prints and draws is what it measured, and its keys reach what they are for."""

import contextlib
import io
import json

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import configure

from advssm_torch.defenses.detectors import MEWMA
from advssm_torch.logs.audit.alarms import calibrate, flagged_episodes
from advssm_torch.logs.audit.filtering import filter_log
from advssm_torch.logs.audit.fit_check import check_fit
from advssm_torch.logs.audit.spoofing import _spread
from advssm_torch.logs.audit.windows import in_shown_unit, place_windows
from advssm_torch.logs.read.clock import Clock
from advssm_torch.logs.read.spacing import Spacing
from advssm_torch.logs.report.findings import distinct
from advssm_torch.logs.report.overview import draw_audit
from advssm_torch.logs.report.spoof_figures import draw_reach, draw_track
from advssm_torch.runner.audit_settings import open_recording
from advssm_torch.runner.job import read_settings, run_job
from advssm_torch.runner.run import open_run

# The first state never moves, so a reading of "large" does nothing to it.
MODEL = """
transition: 1
emission: 1
process_cov: [[0, 0], [0, 1]]
obs_cov: [[1e4, 0], [0, 1]]
init_mean: 0
init_cov: 1e-6
"""


@pytest.fixture(scope="module")
def audit(tmp_path_factory):
    """Two columns in unlike units. The second has an outlier, and is correlated far beyond what the model says."""
    folder, rng = tmp_path_factory.mktemp("audit"), np.random.default_rng(0)
    table = pd.DataFrame({"large": 100 * rng.normal(size=120), "small": 20 * np.sin(np.arange(120) / 8)})
    table.loc[90, ["large", "small"]] = 150, table.small[90] + 15
    table.loc[30, "large"] = 500
    table.to_csv(folder / "log.csv", index=False)
    (folder / "given.yaml").write_text(MODEL)
    (folder / "run").mkdir()
    keys = ("experiment=audit", f"data.path={folder}/log.csv", "model=file", f"model.path={folder}/given.yaml")
    options = ("spoof_column=Small", "spoof_from=40", "spoof_seconds=6", "spoofs=1", "box=3", "top=4")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        run_job(configure(*keys, *(f"experiment.{each}" for each in options)), folder / "run", {})
    blocks = [block.strip().splitlines() for block in printed.getvalue().split("\n\n")]
    return (
        folder,
        open_run(folder / "run")[1],
        {lines[0].split()[0]: [row.split() for row in lines[3:]] for lines in blocks},
    )


@pytest.mark.slow
def test_the_printed_steps_are_the_extreme_ones_with_the_column_that_matters(audit):
    _, tables, printed = audit
    summary = tables["summary"]
    assert [(int(row[0]), row[2]) for row in printed["most"]] == [
        (t, "small") for t in summary.max_shift.nlargest(4).index
    ]
    assert [int(row[0]) for row in printed["least"]] == list(summary.p_value.nsmallest(4).index)
    assert {row[0]: row[2] for row in printed["least"]}.items() >= {"90": "small", "30": "large"}.items()
    assert float(printed["most"][0][4]) == pytest.approx(summary.adversarial_small[90], rel=1e-3)
    race = tables["detection"][["reach_before", "reach_unnoticed"]].to_numpy()
    assert np.array([row[-2:] for row in printed["detectors"]], float) == pytest.approx(race, rel=0.01)


@pytest.mark.slow
def test_a_model_that_does_not_fit_is_said_not_to(audit):
    record = json.loads((audit[0] / "run/run.json").read_text())
    for words in (record["warnings"][0], record["said"]["in plain words"][-1]):
        assert "cannot be trusted" in words
        assert "of small are correlated" in words


@pytest.mark.slow
def test_the_spoof_takes_its_column_start_length_and_box_from_the_keys(audit):
    folder, tables, _ = audit
    recorded, spoofed = pd.read_csv(folder / "log.csv"), pd.read_csv(folder / "run/spoofed_box.csv")
    assert list(np.flatnonzero(~np.isclose(recorded.small, spoofed.small))) == list(range(40, 46))
    # In the steady state of this walk the innovation has the deviation φ, and the gain is 1/φ.
    path = tables["spoof"].query("gate == 'box'")
    assert path.spoofed_small.diff().abs()[1:].to_numpy() == pytest.approx(3, rel=1e-4)


@pytest.mark.slow
def test_thresholds_come_from_the_honest_stretch_alone(audit):
    folder = audit[0]
    keys = ("experiment=audit", f"data.path={folder}/log.csv", "model=file", f"model.path={folder}/given.yaml")
    whitened = filter_log(open_recording(read_settings(configure(*keys)))).whitened
    thresholds = json.loads((folder / "run/run.json").read_text())["thresholds"]
    assert thresholds == {name: each.threshold for name, each in calibrate(whitened[:60], None).items()}
    assert calibrate(whitened, 10)["mewma"](whitened).alarm.sum() in (10, 11)


@pytest.mark.slow
def test_the_first_readings_of_each_series_do_not_count_as_errors(tmp_path):
    table = pd.DataFrame({"time": [*range(20), *range(20)], "x": np.random.default_rng(0).normal(size=40)})
    table.to_csv(tmp_path / "log.csv", index=False)
    keys = ("experiment=audit", f"data.path={tmp_path}/log.csv", "data.backwards=split", "model=local_trend")
    whitened = filter_log(open_recording(read_settings(configure(*keys)))).whitened
    assert np.flatnonzero(whitened.isnan()).tolist() == [0, 1, 20, 21]


def test_alarms_close_together_are_one_episode():
    whitened = torch.zeros(100, 1, dtype=torch.float64).index_fill(0, torch.tensor([10, 25, 70]), 3)
    table = flagged_episodes({"m": MEWMA(1, threshold=4)}, whitened, Clock.counting(100), slice(0, 50))
    found = table[["start", "end", "alarms", "in_honest_stretch"]].to_numpy().tolist()
    assert found == [["10", "25", 2, True], ["70", "70", 1, False]]


def test_summaries_are_what_their_names_say():
    assert _spread("reach", np.array([1, 2, 9])) == {"reach": 2, "reach_least": 1, "reach_most": 9}
    assert check_fit(np.tile([1.0, -1.0], 50)[:, None], ["x"], 0.95).lag_1.item() == pytest.approx(-0.99)
    spacing = Spacing(np.full(400, 50.0), np.zeros(400, bool), 50.0, "ms")
    assert in_shown_unit(place_windows(spacing, np.ones(400, bool), None, None, 1, 10**6).duration, spacing) == 10


def test_a_long_series_is_drawn_with_its_worst_steps():
    summary = pd.DataFrame(
        {"time": range(9000), "p_value": 0.5, "max_shift": 1.0, "observed_x": 2.0, "adversarial_x": 3.0}
    )
    summary.loc[4003, "p_value"], summary.loc[7002, "max_shift"] = 1e-9, 5
    readings, shift, plausible = draw_audit(summary, {}, None).axes
    assert [line.get_ydata()[0] for line in readings.lines] == [2, 3]
    peaks = [max(axes.lines[0].get_xydata().tolist(), key=lambda point: point[1]) for axes in (shift, plausible)]
    assert peaks == [[7002, 5], [4003, 9]]


def test_reach_is_drawn_against_duration_and_north_is_up():
    about = {"coverage": 0.95, "box": 5, "duration_unit": "s", "track": "geographic"}
    reach = pd.DataFrame(
        [{"gate": "box", "duration": 0.1, "readings": 1, "reach": 3, "reach_least": 2, "reach_most": 4}]
    )
    assert draw_reach(reach, None, about).axes[0].lines[0].get_xydata().tolist() == [[0.1, 3]]
    (axes,) = draw_track(pd.DataFrame({"north": [7.0], "east": [1.0]}), None, about).axes
    assert (axes.lines[0].get_xydata().tolist(), axes.get_ylabel()) == ([[1, 7]], "north (m)")


def test_printed_values_can_be_told_apart():
    assert distinct(37.7209977, 37.7209944) == ("37.7209977", "37.7209944")
    assert distinct(1120.0, 456.789) == ("1120", "456.8")


@pytest.mark.slow
def test_integer_times_come_out_exactly_within_80_columns(job, tmp_path, capsys):
    stamps = 1_700_000_000_123_456_789 + 5_000_001 * np.arange(60)
    values = np.random.default_rng(0).normal(size=60).cumsum() / 3 + 9 * (np.arange(60) == 37)
    pd.DataFrame({"stamp": stamps, "a very long name " * 4: values}).to_csv(tmp_path / "log.csv", index=False)
    folder = job("experiment=audit", f"data.path={tmp_path}/log.csv", "experiment.spoofs=2")
    assert list(pd.read_csv(folder / "summary.csv").time) == list(stamps)
    printed = capsys.readouterr().out.splitlines()
    assert printed[printed.index("least plausible steps") + 3].startswith(f"{stamps[37]} ")
    assert max(map(len, printed)) <= 80
    assert "29 honest readings are too few" in " ".join(printed)
