"""Logs as they come: their clocks, the rows that are not readings, Parquet and xlsx."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from advssm_torch.logs.read import table_files as files
from advssm_torch.logs.read.table import read_log


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "log.csv").write_text(content, encoding="utf-8")
        return read_log(tmp_path / "log.csv", **options)

    return run


def with_times(cells, name="time", delimiter=","):
    return f"{name}{delimiter}x\n" + "".join(f"{cell}{delimiter}{index}\n" for index, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "lengths", "unit"),
    [
        (["0.10", "0.25", "0.25", "1.00"], [0.15, 0, 0.75], "s"),
        (["1700000000123456789", "1700000000123456790", "1700000000123456793"], [1, 3], "ns"),
        (["1700000000.123456789", "1700000000.123456790", "1700000001.1"], [1e-9, 0.97654321], "s"),
        (["-200", "100", "1e3"], [300, 900], None),
        (["2024-03-30T00:00+01:00", "2024-03-31T00:00+01:00", "2024-04-01T00:00+02:00"], [86400, 86400], "s"),
        (["2024-10-27T02:30+02:00", "2024-10-27T02:10+01:00"], [2400], "s"),
        (["2024-01-31", "2024-02-29", "2024-04-30"], [2629746, 2 * 2629746], "s"),
        (["20240130", "20240131", "20240201"], [86400, 86400], "s"),
        (["13.01.2024", "14.01.2024", "01.02.2024"], [86400, 18 * 86400], "s"),
    ],
)
def test_steps_have_their_true_lengths_and_times_keep_their_spelling(read, caplog, cells, lengths, unit):
    log = read(with_times(cells))
    assert list(log.obs) == ["x"]
    assert "'time' is taken as the time" in caplog.text
    assert log.clock.spacing.lengths[1:] == pytest.approx(lengths, rel=1e-6, abs=0)
    assert (log.clock.spacing.unit, list(log.clock.text.as_series())) == (unit, cells)


@pytest.mark.parametrize(
    ("content", "options", "unit"),
    [
        (with_times([0, 20, 40], "Time (ms)"), {}, "ms"),
        (with_times([0, 20, 40], "TimeUS"), {}, "us"),
        (with_times([45300, 45301], "Date"), {}, "d"),
        ("time,x\nmin,m\n0,1\n20,2\n", {}, "min"),
        (with_times([0, 20, 40], "timestamp"), {}, None),
        (with_times([0, 20, 40], "Time (ms)"), {"unit": "us"}, "us"),
        (with_times(["0,5", "1,5"], "Zeit", ";"), {}, "s"),
    ],
)
def test_the_unit_of_time(read, content, options, unit):
    log = read(content, **options)
    assert (log.clock.spacing.unit, list(log.obs)) == (unit, ["x"])


def test_what_only_resembles_a_time_stays_a_sensor(read):
    assert list(read("T,wait_time,x\n20,1,1\n19,2,2\n21,3,4\n").obs) == ["T", "wait_time", "x"]
    assert list(read(with_times([1, 2]), time=False).obs) == ["time", "x"]
    assert list(read(with_times([1, 2]), columns=["time", "x"]).time) == [0, 1]
    assert list(read("step,timestamp,x\n1,10,5\n2,30,4\n").time) == [10, 30]
    assert list(read("time\n3\n1\n").obs) == ["time"]


@pytest.mark.parametrize("name", ["time", "t"])
def test_a_time_with_a_hole_is_refused_and_not_audited_as_a_sensor(read, name):
    with pytest.raises(ValueError, match="row 2.*every row needs one"):
        read(with_times(["NA", 1, 2], name))


def test_a_date_and_a_time_of_day_make_one_time(read):
    log = read("Date,Time,x\n2024-01-01,23:59:59,1\n2024-01-02,00:00:01,2\n")
    assert log.clock.spacing.lengths[1] == 2


def test_dates_that_were_not_asked_for_and_cannot_be_read_are_passed_over_aloud(read, caplog):
    assert list(read(with_times(["01/02/2024", "01/03/2024"])).time) == [0, 1]
    assert "data.date_format" in caplog.text


def test_a_clock_that_steps_back_is_named_sorted_or_split(read):
    content = with_times([1, 4, 2, 2, 5])
    with pytest.raises(ValueError, match="row 4, column 'time'.*data.backwards=sort.*data.backwards=split"):
        read(content)
    ordered, split = read(content, backwards="sort"), read(content, backwards="split")
    assert (list(ordered.time), list(ordered.obs.x)) == ([1, 2, 2, 4, 5], [0, 2, 3, 1, 4])
    assert ordered.source[1].cells.to_pylist() == list("02314")
    assert list(split.clock.spacing.restarts) == [False, False, True, False, False]
    with pytest.raises(ValueError, match="never advances"):
        read(with_times([1, 1]), time="time")


def test_a_stretch_is_named_by_its_times(read):
    clock = read(with_times(["13.01.2024", "14.01.2024", "15.01.2024", "16.01.2024"])).clock
    assert clock.between("key", "2024-01-14", "15.01.2024") == slice(1, 3)
    with pytest.raises(ValueError, match="key matches no row"):
        clock.between("key", "2025-01-01")
    with pytest.raises(ValueError, match="key must be given as the times are"):
        read(with_times([1, 2])).clock.between("key", "soon")


BODY = "".join(f"{t},{x}\n" for t, x in enumerate([1.5, 2.5, 4, 3, 2, 7]))


@pytest.mark.parametrize("options", [{}, {"time": "t"}, {"time": "t", "columns": ["x"]}])
@pytest.mark.parametrize(
    ("content", "warning"),
    [
        *((f"t,x\n{units}\n{BODY}", "units") for units in ("s,m3/s", "[s],[°C]", ",degC", "-,%", "-,-", "s,1/s")),
        *(
            (f"t,x\n{BODY}{totals}\n", "totals")
            for totals in ("Total,20", "\nSum:,20\nMean,3.3", ",20", "15,20", "TOTAL")
        ),
        ("t,x\n" + "".join(f'"{i + 1}",{row}\n' for i, row in enumerate(BODY.split())), "row names"),
        ('"t" "x"\n' + "".join(f'"r{i}" {row.replace(",", " ")}\n' for i, row in enumerate(BODY.split())), "row names"),
    ],
)
def test_units_totals_and_row_names_are_skipped_with_a_warning(read, caplog, content, warning, options):
    log = read(content, **options)
    assert (list(log.time), log.obs.to_dict("list")) == (list(range(6)), {"x": [1.5, 2.5, 4, 3, 2, 7]})
    assert warning in caplog.text


def test_readings_that_resemble_those_rows_are_kept(read):
    assert list(read('"x"\n"1",0.5\n"2",0.7\n').obs.x) == [0.5, 0.7]
    assert len(read("x,kind\n1,min\n2,max\n3,min\n").obs) == 3
    assert len(read("x\n0\n1\n0\n0\n0\n0\n1\n").obs) == 7
    assert len(read("x,y\nNA,1\n2,3\n").obs) == 2


FRAME = pd.DataFrame(
    {
        "time": pd.to_datetime(["2024-01-01 00:00:00.0", "2024-01-01 00:00:00.5", "2024-01-01 00:00:02.0"]),
        "x": [1.234, np.nan, 1e-7],
        "n": pd.array([1, None, 3], "Int64"),
        "note": ["a\tb", None, 'say "c"'],
    }
)


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize(
    "write",
    [
        lambda path: FRAME.to_parquet(path),
        lambda path: FRAME.set_index("time").tz_localize("Europe/Paris").to_parquet(path),
        lambda path: FRAME.assign(nested=[[1], [], [2]]).set_axis([7, 3, 5]).to_parquet(path),
        lambda path: FRAME.assign(time=FRAME.time - FRAME.time[0]).astype({"note": "category"}).to_parquet(path),
        lambda path: FRAME.to_excel(path, index=False, startrow=2, engine="openpyxl"),
    ],
)
def test_parquet_and_xlsx_read_as_their_table(tmp_path, write, decimal):
    with (tmp_path / "log").open("wb") as file:
        write(file)
    log = read_log(tmp_path / "log", decimal=decimal)
    assert np.array_equal(log.obs, [[1.234, 1], [np.nan, np.nan], [1e-7, 3]], equal_nan=True)
    seconds = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}[log.clock.spacing.unit]
    assert log.clock.spacing.lengths[1:] * seconds == pytest.approx([0.5, 1.5])


def test_a_workbook_says_which_sheet_it_read_and_what_it_could_not(tmp_path, caplog):
    book = openpyxl.Workbook()
    for sheet, last in ((book.active, "=B2+1"), (book.create_sheet("Run 2"), "#DIV/0!")):
        for row in (["day", "x"], [datetime.date(2024, 1, 1), 5], [datetime.date(2024, 1, 2), last]):
            sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    assert np.array_equal(read_log(tmp_path / "log.xlsx").obs.x, [5, np.nan], equal_nan=True)
    assert "data.sheet" in caplog.text
    assert "formulas without stored values" in caplog.text
    with pytest.raises(ValueError, match="row 3, column 'x': '#DIV/0!'"):
        read_log(tmp_path / "log.xlsx", sheet="run 2")
    with pytest.raises(ValueError, match="no sheet 'other'"):
        read_log(tmp_path / "log.xlsx", sheet="other")


def test_damaged_and_oversized_files_are_refused(tmp_path, monkeypatch):
    FRAME.to_parquet(tmp_path / "whole")
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:-20])
    with pytest.raises(ValueError, match="not a readable Parquet file"):
        read_log(tmp_path / "cut")
    with zipfile.ZipFile(tmp_path / "archive", "w") as archive:
        archive.writestr("log.csv", "x\n1\n")
    with pytest.raises(ValueError, match="not a readable xlsx file"):
        read_log(tmp_path / "archive")
    monkeypatch.setattr(files, "MAX_ROWS", 2)
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 2)
    with pytest.raises(ValueError, match="limit of 2 rows"):
        read_log(tmp_path / "whole")
    with pytest.raises(ValueError, match="limit of 2 bytes unpacked"):
        read_log(tmp_path / "archive")
