"""Tables whose cells or names mean something other than they seem to."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

from advssm_torch.defenses.detectors import MEWMA
from advssm_torch.logs.audit.alarms import flagged_episodes
from advssm_torch.logs.audit.recording import with_fitted_model
from advssm_torch.logs.audit.windows import place_windows
from advssm_torch.logs.read.clock import Clock
from advssm_torch.logs.read.coordinates import Coordinates, geographic_pair
from advssm_torch.logs.read.spacing import Spacing
from advssm_torch.logs.read.table import read_log

NOISE = np.random.default_rng(0).normal(size=200)


@pytest.fixture
def read(tmp_path):
    def run(table, **options):
        pd.DataFrame(table).to_csv(tmp_path / "log.csv", index=False)
        return read_log(tmp_path / "log.csv", **options)

    return run


@pytest.mark.parametrize(
    ("start", "step", "form", "cut"),
    [
        ("12:00:00", 1, "%H%M%S", 0),
        ("09:59:50", 0.2, "%H%M%S.%f", 4),
        ("09:47:50", 0.1, "%H%M%S%f", 3),
        ("23:59:00", 1, "%H%M%S", 0),
        ("23:59:00", 1, "%H:%M:%S", 0),
        ("08:00:00", 60, "%H%M%S", 0),
        ("08:00:00", 60, "%H%M", 0),
    ],
)
def test_a_time_of_day_has_even_steps_past_the_minute_and_midnight(read, start, step, form, cut):
    times = pd.date_range(f"2024-01-01 {start}", periods=200, freq=pd.Timedelta(seconds=step)).strftime(form)
    spacing = read({"time": [time[: len(time) - cut].removeprefix("0") for time in times], "x": NOISE}).clock.spacing
    assert (spacing.lengths, spacing.unit) == (pytest.approx(step), "s")


@pytest.mark.parametrize(
    "times", [np.arange(200) / 4, np.arange(50) * 100, 120_000 + np.arange(200), np.r_[0:20, 130:150], [3, 35, 58, 120]]
)
def test_plain_numbers_are_not_taken_for_a_clock(read, times):
    assert read({"time": times, "x": NOISE[: len(times)]}).clock.spacing.lengths[1:] == pytest.approx(np.diff(times))


def test_a_unit_makes_a_packed_clock_a_number_and_a_header_tells_minutes_from_hours(read):
    assert read({"time": np.r_[0:60, 100:160], "x": NOISE[:120]}, unit="s").clock.spacing.lengths.max() == 41
    assert read({"Time (mm:ss)": ["00:58", "00:59", "01:00"], "x": NOISE[:3]}).clock.spacing.lengths.max() == 1


@pytest.mark.parametrize("header", ["Time [h:mm:ss]", "Time (min:sec)", "Elapsed hours"])
def test_duration_cells_are_seconds_whatever_their_header(tmp_path, header):
    book = openpyxl.Workbook()
    for row in [[header, "level"], *([datetime.timedelta(minutes=row), NOISE[row]] for row in range(10))]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert read_log(tmp_path / "log.xlsx").clock.spacing[2:] == (60, "s")


def test_a_bound_without_an_offset_is_on_the_files_own_clock(read):
    clock = read({"time": pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Berlin"), "x": NOISE[:60]}).clock
    assert clock.between("key", "2024-03-30 06:00", "2024-03-31 06:00") == slice(6, 30)  # the clocks went forward
    assert clock.between("key", "2024-03-30T06:00Z").start == 7


@pytest.mark.slow
@pytest.mark.parametrize("names", [("lat_pos_m", "long_pos_m"), ("lat", "long")])
def test_lateral_and_longitudinal_metres_are_not_degrees(read, names):
    table = {"time_s": np.arange(50) / 10, names[0]: NOISE[:50] / 20, names[1]: np.arange(50) / 10 + NOISE[50:100] / 20}
    found = with_fitted_model(read(table), "track", {}, slice(None), torch.device("cpu"))
    assert np.linalg.norm(found.coordinates.values[-1]) == pytest.approx(4.9, abs=0.2)
    assert geographic_pair(["lat", "lon", "lat_err", "LongAccel"]) == ["lat", "lon"]


@pytest.mark.parametrize("scale", [1, 10**7])
def test_a_lost_fix_at_zero_is_missing_in_degrees_and_in_an_autopilots_integers(scale):
    clean = pd.DataFrame({"lat": [45.8, np.nan, 45.8001], "lon": [14.4, np.nan, 14.4002]})
    written = (clean.fillna(0) * scale).round(4)
    found = Coordinates(written, {}, geographic=True)
    assert found.values == pytest.approx(Coordinates(clean, {}, geographic=True).values, nan_ok=True)
    assert found.to_file(found.values)[2] == pytest.approx(written.loc[2], rel=1e-12)
    assert not np.isnan(Coordinates(clean.dropna() - clean.loc[0], {}, geographic=True).values).any()  # really there


def test_a_row_counter_is_no_sensor(read, caplog):
    assert list(read({"n": range(5, 205), "x": NOISE, "seq": np.arange(200) % 64}).obs) == ["x"]
    assert "'n' is not used: it counts the rows" in caplog.text
    assert list(read({"n": range(200), "x": NOISE}, columns=["n"]).obs) == list(read({"n": range(200)}).obs) == ["n"]


def test_empty_rows_between_a_slow_sensors_readings_change_neither_episodes_nor_spoofs():
    whitened = torch.full((5000, 1), torch.nan, dtype=torch.float64)
    whitened[::50], whitened[1000:1500:50] = 0, 3
    episodes = flagged_episodes({"m": MEWMA(1, threshold=4)}, whitened, Clock.counting(5000), slice(0, 50))
    assert episodes[["first_row", "last_row", "alarms"]].to_numpy().tolist() == [[1000, 1450, 10]]
    fast, slow = (
        place_windows(Spacing(np.full(rows, step), np.zeros(rows, bool), step, "s"), usable, None, None, 9, 10**6)
        for rows, step, usable in ((5000, 0.02, np.arange(5000) % 50 == 0), (100, 1.0, np.ones(100, bool)))
    )
    assert (list(fast.starts), set(fast.sizes()), set(fast.counts())) == (list(50 * slow.starts), {10}, {451})
    assert fast.durations() == pytest.approx(slow.durations())
