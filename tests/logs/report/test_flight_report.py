"""From a flight's log to its page: the autopilot's own figures, the stated accuracy, and the spoof that is not seen."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import configure
from logs import log_writers as write
from playwright.sync_api import expect, sync_playwright
from scipy.stats import chi2

from advssm_torch import CUSUM, MEWMA, WindowedChiSquare
from advssm_torch.logs.audit.autopilot import audit_autopilot
from advssm_torch.logs.audit.filtering import filter_log
from advssm_torch.logs.audit.readings import judge_readings
from advssm_torch.logs.read.table import read_log
from advssm_torch.logs.report.their_filter import tell_autopilot
from advssm_torch.runner.audit_settings import open_recording
from advssm_torch.runner.job import read_settings, run_job
from advssm_torch.runner.run import open_run

BROWSER = os.environ.get("ADVSSM_TEST_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
TRACK = write.flight(240, 0.5, lost=())
TIME = TRACK.time.to_numpy()[::2] + 0.1
# Honest to the north and a quarter of the stated 2 m to the east. Five errors are past 3 deviations, but within 5.
ERROR = (np.random.default_rng(0).normal(size=(120, 2)).clip(-2.5, 2.5) * [2, 0.5]).astype("f4")
ERROR[100:105, 1] = 7 + np.arange(5) / 10
VARIANCE = np.full((120, 2), 4, "f4")


def layout(name, error=ERROR):
    if name == "aid":
        fields = {"innovation": error, "innovation_variance": VARIANCE, "innovation_rejected": (abs(error) > 6).any(-1)}
        return {"estimator_aid_src_gnss_pos": {"timestamp": TIME, **fields}}
    if name == "apart":
        variances = {"timestamp": np.r_[0, TIME + 0.01], "gps_hpos": np.r_[0 * VARIANCE[:1], VARIANCE]}
        return {
            "estimator_innovations": {"timestamp": TIME, "gps_hpos": error},
            "estimator_innovation_variances": variances,
        }
    error, variance = (np.pad(each, ((0, 0), (3, 1)), constant_values=99) for each in (error, VARIANCE))
    return {"ekf2_innovations": {"timestamp": TIME, "vel_pos_innov": error, "vel_pos_innov_var": variance}}


def px4(topics, **options):
    return write.ulog({"vehicle_gps_position": write.px4_gps(TRACK)} | topics, {"EKF2_GPS_P_GATE": 3}, **options)


@pytest.fixture
def theirs(tmp_path):
    def run(content):
        (tmp_path / "log").write_bytes(content)
        return audit_autopilot(read_log(tmp_path / "log").origin.innovations, None, None).tables

    return run


@pytest.mark.parametrize("name", ["aid", "apart", "ekf2"])
def test_each_of_px4s_layouts_gives_its_rejections_gate_and_honesty(theirs, name):
    tables = theirs(px4(layout(name)))
    words = " ".join(tell_autopilot(tables))
    assert "rejected 5 of 120 logged positions, from 110.1 to 114.1 s" in words
    assert "could be 6 m off" in words
    assert "honest to the north and inflated to the east" in words
    assert list(tables["autopilot_fit"].median_square) == pytest.approx(np.median(ERROR**2 / 4, 0))
    assert set(tables["autopilot_alarms"].query("first_row <= 104 and last_row >= 100").detector) >= {"gate", "mewma"}


def test_the_gate_and_the_instance_are_those_in_force_at_the_time(theirs):
    assert theirs(px4(layout("ekf2"), changes=[(112, "EKF2_GPS_P_GATE", 5)]))["autopilot"].rejected.sum() == 2
    second = {(name, 1): fields for name, fields in layout("aid", ERROR / 2).items()}
    selector = {"estimator_selector_status": {"timestamp": [0.0, 113], "primary_instance": np.array([0, 1], "u1")}}
    found = theirs(px4(layout("aid") | second | selector))["autopilot"]
    assert (len(found), found.rejected.sum()) == (120, 3)
    status = {"estimator_status": {"timestamp": [0.0, 30], "control_mode_flags": np.array([3, 7], "u8")}}
    assert theirs(px4(layout("ekf2") | status))["autopilot"].time[0] == 30.1  # when it took to satellites


def test_ardupilots_gate_follows_from_its_test_ratio_and_repeated_rows_count_once(theirs):
    time, error = np.repeat(TIME, 10) + np.tile(np.arange(10) / 10, 120), np.repeat(ERROR, 10, 0).round(2)
    shared, ratio = {"TimeUS": time * 1e6, "C": 0}, np.floor(100 * np.hypot(*error.T) / 6.5) / 100
    messages = {
        "PARM": ("QNf", {"TimeUS": [0], "Name": "EK3_POS_I_GATE", "Value": 300}),
        "XKF3": ("QBcc", shared | {"IPN": error[:, 0], "IPE": error[:, 1]}),
        "XKF4": ("QBcB", shared | {"SP": ratio, "PI": 0}),
    }
    found = theirs(write.dataflash(write.ardupilot_gps(TRACK) | messages))["autopilot"]
    assert (len(found), found.rejected.sum()) == (120, 5)
    assert found.limit_north.median() == pytest.approx(6.5, rel=0.01)
    assert found.variance_north.median() == pytest.approx(6.5**2 / 9 / 2, rel=0.02)


def test_the_real_flight_has_19_rejections_among_159(theirs):
    if not os.environ.get("ADVSSM_TEST_LOGS"):
        pytest.skip("ADVSSM_TEST_LOGS does not name a folder of sensor logs")
    found = theirs(Path(os.environ["ADVSSM_TEST_LOGS"], "px4_flight.ulg").read_bytes())["autopilot"]
    assert (len(found), found.rejected.sum()) == (159, 19)


def opened(*keys):
    return open_recording(read_settings(configure("experiment=audit", *keys)))


@pytest.mark.slow
def test_a_wild_fix_is_no_surprise_if_its_receiver_says_so(tmp_path):
    track = TRACK[:80].copy()
    track.loc[[30, 60], "latitude"] += 1e-4
    track.loc[30, "accuracy"] = 10
    (tmp_path / "log").write_bytes(write.ulog({"sensor_gps": write.px4_gps(track)}))
    weighed, plain = (opened(f"data.path={tmp_path}/log", *keys) for keys in ((), ["data.accuracy=false"]))
    p_weighed, p_plain = (judge_readings(each, filter_log(each).beliefs, 0.95).p_value for each in (weighed, plain))
    assert p_weighed[30] > 0.3
    assert max(p_weighed[60], p_plain[30], p_plain[60]) < 1e-6
    assert weighed.described.obs_cov[0][0] >= 1 - 1e-9


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Of a flight that was cut off, under a name that is markup."""
    folder = tmp_path_factory.mktemp("flight")
    (path := folder.parent / "<img src=x>&amp;.ulg").write_bytes(px4(layout("aid"))[:-3])
    run_job(configure("experiment=audit", f"data.path='{path}'", "experiment.spoofs=2"), folder, {})
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("gate", ["ellipsoid", "box"])
def test_the_unnoticed_spoof_replays_from_its_file_with_no_alarm(report, gate):
    record, tables = open_run(report)
    (report / "honest.csv").write_text(TRACK[:-1].to_csv(index=False))
    keys = "model=file", f"model.path={report}/model.yaml"
    honest, spoofed = (
        opened(f"data.path={report}/{name}.csv", *keys) for name in ("honest", f"spoofed_{gate}_unnoticed")
    )
    rows, (before, after) = (
        (spoofed.log.obs - honest.log.obs).abs().sum(axis=1).to_numpy() > 1e-10,
        map(filter_log, (honest, spoofed)),
    )
    assert (len(tables["summary"]), rows.sum()) == (239, 20)
    for name, kind in {"windowed_chi2": WindowedChiSquare, "cusum": CUSUM, "mewma": MEWMA}.items():
        assert not kind(threshold=record["thresholds"][name])(after.whitened).alarm[rows].any()
    size = after.whitened[rows]
    assert size.square().sum(-1).max() < chi2.ppf(0.95, 2) if gate == "ellipsoid" else size.abs().max() < 5
    race = tables["detection"].set_index(["gate", "detector"]).loc[gate, "any"]
    shift = torch.linalg.norm((after.beliefs.mean - before.beliefs.mean)[-1, [0, 2]]).item()
    assert race.reach_unnoticed_written == pytest.approx(shift, rel=1e-6)
    assert race.reach_unnoticed > race.reach_scaled


@pytest.mark.slow
@pytest.mark.skipif(not BROWSER, reason="needs Chromium on PATH or in ADVSSM_TEST_BROWSER")
def test_the_page_stands_alone_in_a_browser(report, tmp_path):
    alone, requests, errors = Path(shutil.copy(report / "report.html", tmp_path)), [], []
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server", "--disable-quic"]
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=BROWSER, args=offline).new_page(
            viewport={"width": 400, "height": 800}
        )
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(alone.as_uri())
        expect(page.locator("h1")).to_have_text("Spoofing audit of <img src=x>&amp;.ulg")
        first, second, third = page.locator("#finding p").all_inner_texts()
        assert [width > 1000 for width in page.evaluate("[...document.images].map(i => i.naturalWidth)")] == [True] * 3
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
        expect(page.locator("#warnings")).to_contain_text("cut off")
        expect(page.locator("#autopilot h2")).to_contain_text("the autopilot's own figures")
    assert ([url for url in requests if not url.startswith("data:")], errors) == ([alone.as_uri()], [])
    race = pd.read_csv(report / "detection.csv").set_index(["gate", "detector"]).loc["ellipsoid", "any"]
    assert first.startswith("The autopilot's own filter rejected 5 of 120")
    assert f"by {race.reach_unnoticed:.3g} m in 10 s without raising any alarm" in second
    assert ("does not fit" in third) == pd.read_csv(report / "fit.csv").faults.notna().any()
    assert "cut off" in json.loads((report / "run.json").read_text())["warnings"][0]
