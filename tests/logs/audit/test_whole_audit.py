"""The audit from file to findings, against the public layers and replay of what it writes."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import configure
from scipy.stats import chi2

from advssm_torch import CUSUM, MEWMA, KalmanFilter, StateAttack, leave_one_out
from advssm_torch.logs.audit import recording as recordings
from advssm_torch.logs.audit.filtering import filter_log
from advssm_torch.logs.audit.readings import judge_readings
from advssm_torch.logs.audit.spoofing import WindowSpoofer
from advssm_torch.logs.audit.windows import place_windows
from advssm_torch.logs.read.model_file import read_model_file
from advssm_torch.logs.read.spacing import Spacing
from advssm_torch.runner.audit_settings import open_recording
from advssm_torch.runner.job import read_settings, run_job

DISCRETE = """
transition: [[0.9, 0.3, 0], [-0.1, 0.8, 0], [0, 0, 1]]
emission: [[1, 0, 1], [0.5, 1, 0]]
process_cov: [[0.3, 0, 0], [0, 0.1, 0], [0, 0, 0]]
obs_cov: [[1, 0.3], [0.3, 2]]
init_mean: [1, 2, 3]
init_cov: 2
"""
ACTED = DISCRETE + "control: [[1], [0], [0]]\nfeedthrough: [[0], [2]]\nactions: [u]"


@pytest.fixture
def opened(tmp_path):
    def run(table, *keys, model=None):
        table.to_csv(tmp_path / "log.csv", index=False)
        if model:
            (tmp_path / "model.yaml").write_text(model)
            keys = (*keys, "model=file", f"model.path={tmp_path}/model.yaml")
        return open_recording(read_settings(configure("experiment=audit", f"data.path={tmp_path}/log.csv", *keys)))

    return run


def judged(recording):
    return judge_readings(recording, filter_log(recording).beliefs, 0.9)


def noise(rows=90, columns="abu"):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, len(columns))), columns=list(columns))
    table.loc[rng.random(rows) < 0.3, "a"] = table.loc[np.arange(rows) % 4 > 0, "b"] = np.nan  # at their own rates
    return table.assign(time=np.arange(rows) * 0.5)


@pytest.mark.parametrize("entries", [10**6, 1])
def test_readings_are_judged_as_by_the_public_layers_in_stretches_too(opened, monkeypatch, entries):
    monkeypatch.setattr(recordings, "_ENTRIES_AT_ONCE", entries)
    table = noise()
    recording = opened(table, model=ACTED)
    data = recording.described.build(), table[["a", "b"]].to_numpy(), table[["u"]].to_numpy()
    found, law, worst = judged(recording), leave_one_out(*data), StateAttack(data[0], coverage=0.9)(*data[1:])
    assert found.p_value == pytest.approx(law.p_value.numpy(), nan_ok=True)
    assert found.expected == pytest.approx(law.mean.numpy() + 0 * data[1], nan_ok=True)
    assert found.replacement == pytest.approx(worst.observation.numpy(), nan_ok=True)
    assert found.max_shift == pytest.approx(worst.distance.numpy() + 0 * found.p_value, nan_ok=True)
    whitened = KalmanFilter(data[0]).innovations(*data[1:]).whitened
    assert torch.allclose(filter_log(recording).whitened[12:], whitened[12:], equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize(("keys", "model"), [((), None), (("model=local_trend",), None), ((), DISCRETE)])
def test_missing_rows_count_as_rows_of_empty_cells(opened, keys, model):
    table = noise(columns="ab")
    table[["a", "b"]] += np.random.default_rng(1).normal(size=(90, 2)).cumsum(0).cumsum(0) / 3
    kept = table[["a", "b"]].notna().any(axis=1) | (table.index == 0)
    full, sparse = (judged(opened(each, *keys, model=model)) for each in (table, table[kept]))
    assert sparse.p_value == pytest.approx(full.p_value[kept], rel=1e-3, nan_ok=True)
    assert sparse.max_shift == pytest.approx(full.max_shift[kept], rel=1e-3, nan_ok=True)


def test_a_discrete_model_explains_the_steps_that_it_cannot_take(opened):
    table = noise(30)
    with pytest.raises(ValueError, match=r"row 7.* 1.4 steps of 0.5.*drift and diffusion"):
        opened(table.assign(time=table.time + 0.2 * (table.index >= 5)), model=ACTED)
    with pytest.raises(ValueError, match="row 7.*actions are unknown"):
        opened(table.drop(5), model=ACTED)


def test_rows_at_one_time_are_readings_of_one_state(opened):
    model = "drift: -0.2\ndiffusion: 1\ninit_mean: 0\ninit_cov: 1\nobs_cov: 1\nemission: "
    wide = noise(20, "ab").fillna(0.3).assign(time=np.random.default_rng(0).random(20).cumsum())
    long = wide.melt("time").sort_values("time", kind="stable")[["time", "value"]]
    together, apart = filter_log(opened(wide, model=model + "[[1], [1]]")), filter_log(opened(long, model=model + "1"))
    assert torch.allclose(apart.beliefs.mean[1::2], together.beliefs.mean)


@pytest.mark.slow
def test_a_split_log_is_audited_as_its_parts_are(opened):
    first, second = noise(40), noise(30)
    whole = judged(opened(pd.concat([first, second]), "data.backwards=split", model=ACTED))
    parts = [judged(opened(each, model=ACTED)).p_value for each in (first, second)]
    assert whole.p_value == pytest.approx(np.concatenate(parts), nan_ok=True)


@pytest.mark.slow
def test_a_long_gap_makes_no_outlier(opened):
    rng = np.random.default_rng(0)
    time = rng.uniform(0.5, 1.5, 200).cumsum() + 1e6 * (np.arange(200) >= 100)
    level = (rng.normal(size=200) * np.diff(time, prepend=0) ** 0.5).cumsum()
    assert judged(opened(pd.DataFrame({"time": time, "x": level + rng.normal(size=200)}))).p_value[99:101].min() > 0.02


@pytest.mark.slow
def test_a_marked_heading_is_audited_as_the_unwrapped_one(opened, caplog):
    heading = 350 + np.random.default_rng(0).normal(0.3, 1, 100).cumsum()
    wrapped = pd.DataFrame({"Heading": heading % 360, "fix": 3})
    marked, plain = judged(opened(wrapped, "data.degrees=[heading]")), judged(opened(pd.DataFrame({"h": heading})))
    assert marked.p_value == pytest.approx(plain.p_value, rel=1e-4)
    assert marked.replacement == pytest.approx(plain.replacement % 360, abs=1e-4)
    assert "'fix' is left out: it is constant" in caplog.text
    assert "seems to be an angle" not in caplog.text
    opened(wrapped)
    assert "data.degrees=[Heading]" in caplog.text
    with pytest.raises(ValueError, match="data.radians names 'yaw'"):
        opened(wrapped, "data.radians=yaw")


@pytest.mark.slow
def test_the_model_is_fitted_on_the_honest_stretch(opened):
    values = np.random.default_rng(0).normal(size=300) * np.repeat([30, 1, 30], 100)
    recording = opened(pd.DataFrame({"time": np.arange(300) + 1000, "x": values}), "data.honest=[1100,1199]")
    assert recording.described.obs_cov[0][0] == pytest.approx(values[100:200].var(), rel=0.1)


@pytest.mark.slow
def test_sizes_past_the_limit_name_their_key(opened, job):
    with pytest.raises(ValueError, match="3,000 columns.*at most 1000 with data.columns"):
        opened(pd.DataFrame(np.random.default_rng(0).random((10, 3000))).add_prefix("c"))
    with pytest.raises(ValueError, match="lower episodes to"):
        job("experiment=audit", "episodes=1000000000")


def drive(rows=400):
    """A car that crosses the date line at 60° north, logged with jitter at about 5 Hz."""
    rng = np.random.default_rng(0)
    steps = rng.uniform(0.15, 0.25, (rows, 1))
    speed = [3, 15] + (0.5 * rng.normal(size=(rows, 2)) * steps**0.5).cumsum(0)
    metres = (speed * steps).cumsum(0) + 0.5 * rng.normal(size=(rows, 2))
    metres[300:305] += 6
    degrees = [60, 179.99] + metres / [111_412, 55_800]
    table = pd.DataFrame({"time": steps.cumsum().round(4), "lon": (degrees[:, 1] + 180) % 360 - 180})
    return table.assign(lat=degrees[:, 0], note="=x"), metres


@pytest.fixture(scope="module")
def track(tmp_path_factory):
    folder = tmp_path_factory.mktemp("track")
    drive()[0].to_csv(folder.parent / "drive.csv", index=False)
    keys = ("experiment=audit", f"data.path={folder.parent}/drive.csv", "model=track", "data.honest=[0,50]")
    run_job(configure(*keys, "experiment.spoofs=3"), folder, {})
    return folder


@pytest.mark.slow
def test_a_track_is_in_metres_across_the_date_line(track, opened):
    table, metres = drive()
    plane = opened(table[["time"]].assign(y=metres[:, 0], x=metres[:, 1]), "model=track", "data.honest=[0,50]")
    summary, expected = pd.read_csv(track / "summary.csv"), judge_readings(plane, filter_log(plane).beliefs, 0.95)
    assert summary.max_shift.to_numpy() == pytest.approx(expected.max_shift, rel=0.01)
    assert (summary.adversarial_lat - 60).to_numpy() * 111_412 == pytest.approx(expected.replacement[:, 0], abs=3)
    assert summary.adversarial_lon.abs().between(179.9, 180).all()
    assert read_model_file(track / "model.yaml").obs_cov[0][0] == pytest.approx(0.25, rel=0.2)
    # The position's shift is that of the last filtered position, when the last reading is replaced.
    model, moved = plane.over(slice(None), None).model, plane.obs.clone()
    moved[-1] = torch.tensor(expected.replacement[-1])
    shift = KalmanFilter(model)(moved).mean[-1] - KalmanFilter(model)(plane.obs).mean[-1]
    assert expected.max_shift[-1] == pytest.approx(shift[[0, 2]].norm().item())


@pytest.mark.slow
@pytest.mark.parametrize("gate", ["ellipsoid", "box"])
def test_the_spoofed_log_passes_its_gate_and_drags_the_filter_as_far_as_reported(track, opened, gate):
    model, spoofed = (
        (track / "model.yaml").read_text(),
        pd.read_csv(track / f"spoofed_{gate}.csv"),
    )
    table = drive()[0]
    changed = (spoofed.lat - table.lat).abs() > 1e-12
    assert (list(spoofed), list(spoofed.time), set(spoofed.note)) == (list(table), list(table.time), {"'=x"})
    assert np.ptp(table.time[changed]) == pytest.approx(9.8, abs=0.3)
    honest, attacked = (filter_log(opened(each, model=model)) for each in (table, spoofed))
    size = attacked.whitened[changed.to_numpy().copy()].numpy()
    size = (size**2).sum(-1) / chi2.ppf(0.95, 2) if gate == "ellipsoid" else np.abs(size).max(-1) / 5
    assert 0.99 < size.min() < size.max() < 1
    shift = (attacked.beliefs.mean - honest.beliefs.mean)[np.flatnonzero(changed)[-1], [0, 2]].norm().item()
    reach = pd.read_csv(track / "reach.csv").query("gate == @gate")
    assert (reach.duration.iloc[-1], reach.reach_written.iloc[-1]) == pytest.approx((10, shift), rel=1e-4)
    assert pd.read_csv(track / "spoof.csv").query("gate == @gate").distance.iloc[-1] == pytest.approx(shift, rel=1e-4)
    assert reach.reach.is_monotonic_increasing
    assert reach.readings.iloc[0] == 1
    assert (reach.reach_least < reach.reach).all()
    assert (reach.reach < reach.reach_most).all()


@pytest.mark.slow
def test_the_planted_jump_is_flagged_and_the_words_say_what_the_tables_do(track):
    alarms, reach = pd.read_csv(track / "alarms.csv"), pd.read_csv(track / "reach.csv").query("gate == 'ellipsoid'")
    jump = alarms[(alarms.first_row <= 306) & (alarms.last_row >= 300)]
    assert sorted(jump.detector) == ["cusum", "mewma", "windowed_chi2"]
    assert not jump.in_honest_stretch.any()
    assert list(jump.start) == list(drive()[0].time[jump.first_row])
    assert alarms[alarms.in_honest_stretch].groupby("detector").alarms.sum().max() == 1
    words = " ".join(json.loads((track / "run.json").read_text())["said"]["in plain words"])
    assert f"95% ellipsoid can move the estimated position by {reach.reach.iloc[0]:.3g} m in one step" in words
    assert f"and by {reach.reach.iloc[-1]:.3g} m in 10 s" in words
    race = pd.read_csv(track / "detection.csv").set_index(["gate", "detector"]).loc["ellipsoid", "any"]
    assert f"in 3 of 3 tries, typically when it has gone {race.reach_before:.3g} m" in words
    assert f"still goes {race.reach_unnoticed:.3g} m" in words
    assert f"flag {(~alarms.in_honest_stretch).sum()} episode" in words
    assert "too small for chance" in words
    assert sorted(path.stem for path in track.glob("*.png")) == ["audit", "reach", "track"]


@pytest.mark.slow
def test_the_race_is_that_of_detectors_that_watch_the_whole_spoofed_log(opened):
    recording = opened(drive(200)[0], "model=track")
    filtered, model = filter_log(recording), recording.over(slice(None), None).model
    windows = place_windows(recording.spacing, np.ones(200, bool), 6, 100, 1, 10**6)
    spoofer, detectors = (
        WindowSpoofer(recording, filtered, windows, recording.emission),
        {"m": MEWMA(0.05, threshold=14), "c": CUSUM(threshold=60)},
    )
    strong = spoofer.worst({"radius_sq": 6})
    unnoticed = spoofer.unnoticed(strong, detectors)
    race = spoofer.race(strong, unnoticed, detectors).set_index("detector")
    assert list(race.caught) == [1, 1, 1]
    assert list(spoofer.race(spoofer.worst({"radius_sq": 0.1}), unnoticed, detectors).caught) == [0, 0, 0]
    full = spoofer.worst({"radius_sq": 6}).readings[0]
    idle, rows = spoofer.worst({"radius_sq": 1e-18}).readings[0], slice(100, 100 + len(full))
    obs = recording.obs.repeat(51, 1, 1)
    obs[:, rows] = torch.lerp(idle, full, torch.linspace(0, 1, 51, dtype=torch.float64)[:, None, None])
    shifts = (KalmanFilter(model)(obs).mean - filtered.beliefs.mean)[:, rows, [0, 2]].norm(dim=-1)
    whitened = KalmanFilter(model).innovations(obs).whitened + 0 * filtered.whitened
    alarms = {name: detector(whitened).alarm[:, rows] for name, detector in detectors.items()}
    for name, alarm in (alarms | {"any": alarms["m"] | alarms["c"]}).items():
        first, time = int(alarm[-1].int().argmax()), recording.log.time
        assert first > 1
        assert race.reach_before[name] == pytest.approx(shifts[-1, first - 1].item())
        assert race.caught_after[name] == pytest.approx(time[100 + first] - time[100] + recording.spacing.typical)
        assert race.reach_scaled[name] == pytest.approx(shifts[~alarm.any(-1), -1].max().item())
        assert race.reach_unnoticed[name] > race.reach_scaled[name]


def test_spoofs_stay_within_one_series_and_start_at_readings():
    spacing = Spacing(np.full(200, 100.0), np.arange(200) == 120, 100.0, "ms")
    windows = place_windows(spacing, np.arange(200) % 2 == 0, 3, None, 50, 10**6)
    assert (set(windows.counts()), set(windows.sizes())) == ({29}, {15})
    assert list(windows.starts) == [*range(40, 91, 2), *range(160, 171, 2)]
    assert place_windows(spacing, np.ones(200, bool), 3, 110, 1, 10**6).counts() == [10]


@pytest.mark.slow
def test_a_log_of_two_rows_is_still_audited(job, tmp_path):
    (tmp_path / "log.csv").write_text("a,b\n1,2\n2,3\n")
    (tmp_path / "model.yaml").write_text(DISCRETE)
    folder = job("experiment=audit", f"data.path={tmp_path}/log.csv", "model=file", f"model.path={tmp_path}/model.yaml")
    assert pd.read_csv(folder / "summary.csv").p_value.notna().all()
    assert "too short" in (folder / "run.json").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys", "strangest"),
    [
        ("heading", ["data.degrees=[heading]"], "150"),
        ("epoch_ns", [], "1700000000508456789"),
        ("constant_column", [], "77"),
        ("office_temperature", [], "2013-08-06 20:00:00"),
        ("px4_imu", ["model.fit_rows=100"], None),
        ("highway_gnss", ["model=track"], "46428.589562"),
    ],
)
def test_public_logs(opened, name, keys, strangest):
    if not os.environ.get("ADVSSM_TEST_LOGS"):
        pytest.skip("ADVSSM_TEST_LOGS does not name a folder of sensor logs")
    table = pd.read_csv(Path(os.environ["ADVSSM_TEST_LOGS"], f"{name}.csv"), dtype=str)
    recording = opened(table, *keys)
    p_value = judged(recording).p_value
    assert recording.log.clock.text.name == table.columns[0]
    assert np.isfinite(p_value).all()
    assert strangest in (None, recording.log.clock.text.cell(int(p_value.argmin())))
