"""Models over uneven steps, angles and positions, against SciPy and against geodesy's known lengths."""

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import ROOT
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_continuous_lyapunov

from advssm_torch import KalmanFilter
from advssm_torch.logs.read.coordinates import Coordinates, geographic_pair
from advssm_torch.logs.read.model_file import ModelFile, read_model_file
from advssm_torch.logs.read.spacing import Motion, Spacing, integrate, repeat
from advssm_torch.logs.read.structural import fit_structural
from advssm_torch.logs.read.unwrapping import seems_to_wrap, unwrap

NOISE, PUSH = np.array([[0.5, 0.1], [0.1, 2.0]]), np.array([[1.0], [-2.0]])


def spacing(lengths, unit=None):
    return Spacing(np.array(lengths, float), np.zeros(len(lengths), bool), float(np.median(lengths)), unit)


def motion(matrix):
    return Motion(*(torch.tensor(part, dtype=torch.float64) for part in (matrix, NOISE, PUSH)))


@pytest.mark.parametrize("drift", [[[0, 1], [0, 0]], [[0, 1], [-9, -0.4]], [[0.2, 0], [1e3, -5]], [[0, 0], [0, 0]]])
def test_a_continuous_model_is_integrated_exactly(drift):
    lengths, drift = np.array([0, 1e-6, 0.3, 7.0]), np.array(drift, float)
    for length, *found in zip(lengths, *integrate(motion(drift), lengths), strict=True):
        cov = quad_vec(lambda t: expm(drift * t) @ NOISE @ expm(drift * t).T, 0, length)[0]
        control = quad_vec(lambda t: expm(drift * t) @ PUSH, 0, length)[0]
        for ours, theirs in zip(found, (expm(drift * length), cov, control), strict=True):
            assert ours.numpy() == pytest.approx(theirs, rel=1e-8, abs=1e-13)


def test_a_stable_model_reaches_its_stationary_law_over_a_huge_gap():
    drift = np.array([[0, 1], [-9, -0.4]])
    found = integrate(motion(drift), np.array([1e9]))
    assert found.process_cov[0].numpy() == pytest.approx(solve_continuous_lyapunov(drift, -NOISE))


def test_whole_steps_are_the_plain_recursion():
    matrix, counts = np.array([[0.9, 0.4], [-0.2, 0.8]]), np.array([3, 0, 1, 13, 3])
    for count, transition, cov, _ in zip(counts, *repeat(motion(matrix), counts), strict=True):
        powers = [np.linalg.matrix_power(matrix, n) for n in range(count + 1)]
        assert transition.numpy() == pytest.approx(powers[-1])
        assert cov.numpy() == pytest.approx(sum((p @ NOISE @ p.T for p in powers[:-1]), 0 * NOISE))


def test_the_step_of_a_grid_is_found_when_most_rows_are_lost_but_not_in_jitter():
    assert spacing([1, 2, 2, 3, 2]).grid_step() == 1
    assert spacing([9, 10, 10, 11, 10]).grid_step() == 10


def test_a_model_in_seconds_serves_a_clock_in_milliseconds():
    walk = ModelFile(drift=0, diffusion=2, emission=1, obs_cov=1, init_mean=0, init_cov=1, time_unit="s")
    assert walk.over(spacing([500, 250], "ms")).model.process_cov.flatten().tolist() == pytest.approx([1, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "diffusion"), [("local_level", [3]), ("local_trend", [3, 20]), ("track", [0, 20])])
def test_a_fit_on_uneven_steps_is_at_least_as_likely_as_the_truth_and_near_it(kind, diffusion):
    unit = 1e9  # a clock in nanoseconds
    rng, size, columns = np.random.default_rng(0), len(diffusion), 2 if kind == "track" else 1
    lengths, actions = rng.exponential(0.3, 1500), rng.normal(size=(1500, 1))
    blocks = {"drift": np.eye(size, k=1), "diffusion": np.diag(diffusion), "emission": np.eye(1, size)}
    truth = ModelFile(
        **{name: np.kron(np.eye(columns), block).tolist() for name, block in blocks.items()},
        control=np.tile(4 * np.eye(size, 1), (columns, 1)).tolist(),
        obs_cov=0.25,
        init_mean=0,
        init_cov=1,
    )
    obs = truth.over(spacing(lengths)).model.sample(1500, actions, generator=torch.Generator().manual_seed(0)).obs
    table = pd.DataFrame(obs.numpy()).add_prefix("x")
    fitted = fit_structural(kind, table, pd.DataFrame(actions).add_prefix("a"), spacing(lengths * unit))
    rates = np.diag(fitted.diffusion)[:size] * unit ** np.array([1, 3][:size])
    assert [*rates, fitted.obs_cov[0][0], fitted.control[0][0] * unit] == pytest.approx([*diffusion, 0.25, 4], rel=0.3)
    ours, true = (
        KalmanFilter(each.over(spacing(steps)).model).innovations(obs, actions).log_likelihood[5:].sum()
        for each, steps in ((fitted, lengths * unit), (truth, lengths))
    )
    assert true - 0.5 < ours < true + 10


@pytest.mark.parametrize("rate", [0.5, -40, 150])
def test_unwrapping_recovers_many_turns_past_gaps_and_an_outlier_on_the_far_side(rate):
    true = 350 + rate * np.arange(200) + np.random.default_rng(0).normal(size=200)
    true[[50, 120]] += 179, -179.5
    true[80] = np.nan if rate < 100 else true[80]
    found = unwrap(true % 360, 360.0)
    assert np.delete(found, [50, 120]) == pytest.approx(np.delete(true, [50, 120]), nan_ok=True)


def test_only_a_column_that_crosses_its_seam_seems_to_wrap():
    rng = np.random.default_rng(0)
    heading = 340 + 0.5 * np.arange(100) + rng.normal(size=100)
    assert seems_to_wrap(heading % 360) == seems_to_wrap(heading % 360 % 360 - 180) == "degrees"
    assert seems_to_wrap(np.radians(heading % 360)) == "radians"
    others = [heading, rng.uniform(0, 360, 500), rng.normal(size=500), np.r_[heading - 300, 290, heading - 300]]
    assert [seems_to_wrap(each) for each in others] == [None] * 4


@pytest.mark.parametrize(
    ("latitude", "north", "east"), [(0, 110_574, 111_320), (45, 111_132, 78_847), (-75, 111_618, 28_902)]
)
@pytest.mark.parametrize("longitudes", [(10, 10.01), (179.995, -179.995), (359.995, 0.005)])
def test_a_degree_has_its_wgs84_length_across_any_seam(latitude, north, east, longitudes):
    table = pd.DataFrame({"lat": [latitude, latitude + 0.01, latitude], "lon": [longitudes[0], *longitudes]})
    coordinates = Coordinates(table, {}, geographic=True)
    assert coordinates.values == pytest.approx(np.array([[0, 0], [north, 0], [0, east]]) / 100, abs=0.2)
    assert coordinates.to_file(coordinates.values) == pytest.approx(table.to_numpy(), abs=1e-11, rel=0)


def test_a_track_over_the_pole_is_straight_and_a_lost_fix_does_not_bend_the_rest():
    table = pd.DataFrame({"lat": [89.98, 89.99, 90, 89.99, 89.98, 0], "lon": [30, 30, 0, -150, -150, 0]})
    steps = np.diff(Coordinates(table, {}, geographic=True).values[:-1], axis=0)
    assert np.linalg.norm(steps.sum(0)) == pytest.approx(4 * 1116.94, rel=1e-4)


def test_latitude_and_longitude_are_known_by_name_and_checked():
    assert geographic_pair(["GPS_Lng", "latency", "GPSLatitude (deg)"]) == ["GPSLatitude (deg)", "GPS_Lng"]
    assert geographic_pair(["along", "plate"]) == []
    with pytest.raises(ValueError, match="'lat' reaches 3.7e\\+08, outside ±90"):
        Coordinates(pd.DataFrame({"lat": [3.7e8], "lon": [1.0]}), {}, geographic=True)


REST = "emission: 1\nobs_cov: 1\ninit_mean: 0\ninit_cov: 1\n"
NESTED = "&a0 [1,1,1,1,1,1,1,1,1]"
for level in range(1, 10):
    NESTED = f"&a{level} [{NESTED}{f', *a{level - 1}' * 8}]"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"process_cov: 1\ntransition: {NESTED}", "limit of 1,000,000 values"),
        ("process_cov: 1\ntransition: &a [*a]", "limit of 1,000,000 values"),
        (f"process_cov: 1\ntransition: {'[' * 100}{']' * 100}", "limit of 20 levels"),
        ("drift: 0\nprocess_cov: 1", "drift and diffusion"),
        ("drift: 0\ndiffusion: -1", "diffusion is not positive"),
        ("drift: 0\ndiffusion: 1\ntime_unit: weeks", "time_unit.*'ms'"),
        ("drift: 0\ndiffusion: 1\nformat_version: 3", "format_version"),
    ],
    ids=range(7),
)
def test_a_model_file_that_cannot_be_used_says_why(tmp_path, content, message):
    (tmp_path / "model.yaml").write_text(REST + content)
    with pytest.raises(ValueError, match=message):
        read_model_file(tmp_path / "model.yaml")


def test_a_model_file_may_use_aliases_and_keeps_names_that_look_like_numbers(tmp_path):
    (tmp_path / "model.yaml").write_text(REST + "transition: &one [[1]]\nprocess_cov: *one\ncolumns: ['1e5']")
    described = read_model_file(tmp_path / "model.yaml")
    (tmp_path / "again.yaml").write_text(described.to_yaml())
    assert read_model_file(tmp_path / "again.yaml") == described
    assert (described.format_version, described.columns) == (1, ["1e5"])


def test_a_stored_model_of_the_second_format_opens():
    described = read_model_file(ROOT / "tests/stored/model-format-2/track.yaml")
    assert (described.format_version, described.track, described.time_unit) == (2, "geographic", "s")
    assert described.over(spacing([2.0], "s")).model.transition[0].tolist() == [1, 2, 0, 0]
