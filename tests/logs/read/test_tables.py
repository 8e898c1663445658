"""Users' tables and models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml

from advssm_torch._support.files import read_table, write_table
from advssm_torch.logs.read import text
from advssm_torch.logs.read.model_file import read_model_file
from advssm_torch.logs.read.structural import fit_structural
from advssm_torch.logs.read.table import read_log

CLEAN = "day,débit,level\n1,1200.5,3\n2,,-4.25\n3,7,5e-1\n"
VALUES = [[1200.5, 3], [np.nan, -4.25], [7, 0.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(tmp_path / "log.csv", **options)

    return run


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ")),
        *(CLEAN.replace(",,", f",{cell},") for cell in ("NA", "n/a", "#N/A", "NaN", " ")),
        *(
            title + CLEAN
            for title in ("River gauge\n", "Gauge 7, 2024,,\n\n", "Site,Aswan,Egypt\n", "sep=,\n", "# 1 2 3\n")
        ),
        EUROPEAN,
        EUROPEAN.replace("1200,5", "1.200,5").replace("-4", "−4"),
        CLEAN.replace("1200.5", '"1,200.5"'),
        CLEAN.replace("day,débit", " DAY ,Débit "),
    ],
)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, content):
    log = read(content, time="day")
    assert list(log.time) == [1, 2, 3]
    assert [name.lower() for name in log.obs] == ["débit", "level"]
    assert np.array_equal(log.obs, VALUES, equal_nan=True)


@pytest.mark.parametrize("content", ["flow\n1,5\n2,25\n", "My title\n\nflow\n1.5\n2.25\n\n", 'flow\n"1,5"\n"2,25"\n'])
def test_one_column_needs_no_time(read, content):
    assert read(content).obs.to_dict("list") == {"flow": [1.5, 2.25]}


@pytest.mark.parametrize(
    ("cells", "last"),
    [
        ("2024-01-31 2024-02-29 2024-03-31", "2024-03-31"),
        ("30.01.2024 31.01.2024 01.02.2024", "2024-02-01"),
        ("1/30/2024 1/31/2024 2/1/2024", "2024-02-01"),
        ("2024-03-31T01:00+01:00 2024-03-31T03:00+02:00 2024-03-31T04:00+02:00", "2024-03-31 02:00Z"),
    ],
)
def test_dates_in_the_time_column(read, cells, last):
    assert read("t,x\n" + "".join(f"{cell},1\n" for cell in cells.split()), time="t").time.iloc[-1] == pd.Timestamp(
        last
    )


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,x\n1,1\n2,oops\n3,3\n", {}, "row 3, column 'x': 'oops' is not a number"),
        ("t,x\n1,oops\n2,2\n3,3\n", {}, "row 2, column 'x'"),
        ("t,x\n1,1\n2,1e999\n", {}, "row 3, column 'x'.*too large"),
        ("t,x\n1,1\n3,1\n2,1\n", {"time": "t"}, "row 4, column 't'.*not later"),
        ("t,x\n1,1\n,1\n", {"time": "t"}, "row 3, column 't'"),
        ("t,x\n01/01/2024,1\n02/01/2024,1\n", {"time": "t"}, "row 3, column 't'.*data.date_format"),
        ("t;x\n1;1,234\n2;5\n", {}, "row 2, column 'x'.*data.decimal"),
        ("t;x\n1;1,5\n2;2.5\n", {}, "row 3, column 'x'.*decimal mark"),
        ("t,x\n1,1\n2,1,5\n3,1\n", {}, "row 3 has 3 cells"),
        ("t,x,y\n1,1,1\n2,1,1\n3,1", {}, "row 4 has 2 cells"),
        ("x\n1\n\n2\n", {}, "row 3 is empty"),
        (",x\n0,1\n1,2\n", {}, "column 1 has numbers but no name"),
        ("x,X\n1,2\n3,4\n", {}, "2 columns are named"),
        ("t,x\n1,1\n", {"time": "year"}, "no columns are named 'year'"),
        ("x,a\n1,1\n2,\n", {"actions": ["a"]}, "row 3, column 'a'.*action"),
        ('t,a,note\n1,1,x\n2,2,"5 inch\n3,3,y\n4,4,z\n', {"time": "t"}, "row 3 opens a quote"),
        ('t,a\n1,1.234\n2,"1,3"\n', {}, "row 2, column 'a'.*data.decimal"),
        ("t,flow\nclock,river\n1,2\n2,3\n", {}, "row 1 or row 2 may be the header"),
        ("1,2\n3,4\n", {}, "needs a row of column names"),
        ("", {}, "needs a row of column names"),
        (b"PK\x03\x04", {}, "save it as CSV"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_leading_missing_values_are_not_a_header(read):
    assert np.array_equal(read("site,flow\nA,NA\nA,2\nA,3\n").obs.flow, [np.nan, 2, 3], equal_nan=True)


def test_no_column_is_silently_dropped(read, caplog):
    assert list(read("x,note\n1,calm\n2,windy\n").obs) == ["x"]
    assert list(read(CLEAN, columns=["level"], actions=["day"]).obs) == ["level"]
    assert "'note' is not used" in caplog.text
    assert "débit" not in caplog.text  # which the user left out


def test_too_many_rows_are_refused_before_parsing(read):
    with pytest.raises(ValueError, match="limit of 2,000,000 rows"):
        read(b"x\n" + b"?\n" * (text.MAX_ROWS + 1000))


@pytest.mark.slow
def test_the_nile_audit_and_its_saved_model(job, tmp_path):
    sm.datasets.nile.load_pandas().data.rename(columns={"volume": "=$\\bad{$[/x]"}).to_csv(
        tmp_path / "nile.csv", index=False
    )
    data = ("experiment=audit", f"data.path={tmp_path}/nile.csv", "data.time=year")
    folder = job(*data, "model=local_level")
    model, summary = yaml.safe_load((folder / "model.yaml").read_text()), pd.read_csv(folder / "summary.csv")
    assert (model["obs_cov"][0][0], model["process_cov"][0][0]) == pytest.approx((15099, 1469), rel=0.02)
    assert list(summary)[:3] == ["time", "p_value", "max_shift"]
    assert list(summary.nsmallest(2, "p_value").time) == [1913, 1877]
    again = job(*data, "model=file", f"model.path={folder}/model.yaml", name="again")
    assert (again / "summary.csv").read_text() == (folder / "summary.csv").read_text()


@pytest.mark.slow
def test_a_trend_fit_matches_statsmodels():
    series = sm.datasets.co2.load_pandas().data.co2[:400].reset_index(drop=True)
    peer = sm.tsa.UnobservedComponents(series, "lltrend", use_exact_diffuse=True).fit(disp=False, maxiter=200).params
    fitted = fit_structural("local_trend", series.to_frame(), pd.DataFrame())
    assert [fitted.obs_cov[0][0], *np.diag(fitted.process_cov)] == pytest.approx(list(peer), rel=0.02, abs=1e-4)


@pytest.mark.slow
def test_a_fit_recovers_the_effect_of_actions():
    action, shock, noise = np.random.default_rng(0).normal(size=(3, 2000))
    obs = pd.DataFrame({"a": np.cumsum(3 * action + 0.3 * shock) + noise, "b": np.cumsum(shock)})
    assert np.ravel(fit_structural("local_level", obs, pd.DataFrame({"u": action})).control) == pytest.approx(
        [3, 0], abs=0.06
    )


MODEL = "transition: 1\nemission: [[1]]\nprocess_cov: 1e-2\nobs_cov: 1\ninit_mean: 0\ninit_cov: 1e6\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MODEL + "contrl: 1", "contrl"),
        (MODEL + "obs_cov: 2", "duplicate key"),
        (MODEL.replace("1e-2", "-1"), "process_cov"),
        ("[", "not a valid model"),
        ("", "transition"),
    ],
)
def test_a_bad_model_file_is_refused(tmp_path, content, message):
    (tmp_path / "model.yaml").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_model_file(tmp_path / "model.yaml")


def test_text_stays_text_in_a_table(tmp_path):
    table = pd.DataFrame({"=head": ["=1+1", "@x", "'=y", "NA", "-3"], "value": [-1.5, 0.1, 2, 3, 4]})
    write_table(tmp_path / "table.csv", table)
    assert (tmp_path / "table.csv").read_text().splitlines()[:2] == ["'=head,value", "'=1+1,-1.5"]
    assert read_table(tmp_path / "table.csv").to_dict("list") == table.to_dict("list")
