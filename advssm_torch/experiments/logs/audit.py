"""Where a recorded series is vulnerable, how far a spoofer could drag it, and which readings are already suspect."""

import logging
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from advssm_torch._support.files import Tables, write_table, write_text
from advssm_torch.defenses.detectors import Detector
from advssm_torch.logs.audit.alarms import calibrate, count_readings, flagged_episodes
from advssm_torch.logs.audit.autopilot import audit_autopilot
from advssm_torch.logs.audit.filtering import FilterPass, filter_log
from advssm_torch.logs.audit.fit_check import check_fit, complaints
from advssm_torch.logs.audit.readings import judge_readings
from advssm_torch.logs.audit.recording import Recording
from advssm_torch.logs.audit.spoofing import Spoof, WindowSpoofer, spoof_path, spoofed_log
from advssm_torch.logs.audit.windows import Windows, place_windows, spell_duration
from advssm_torch.logs.read.gnss import printable
from advssm_torch.logs.read.grid import fold
from advssm_torch.logs.report import findings as audit_text
from advssm_torch.logs.report.overview import draw_audit
from advssm_torch.logs.report.page import finding, render_page
from advssm_torch.logs.report.spoof_figures import draw_reach, draw_track
from advssm_torch.logs.report.their_filter import draw_autopilot, tell_autopilot
from advssm_torch.runner.audit_settings import Experiment, Settings, honest_rows, open_recording
from advssm_torch.runner.run import Run

log = logging.getLogger(__name__)

_SPOOFED_ENTRIES = 2_000_000  # rows × (state size + columns)², over all windows
_TRACK_POINTS = 5000
_PAGE = "report.html"


def compute(settings: Settings, run: Run) -> None:
    recording, experiment = open_recording(settings), settings.experiment
    write_text(run.folder / "model.yaml", recording.described.to_yaml())
    data, targets = recording.log, _targets(recording, experiment)
    honest, windows = honest_rows(settings, data), _windows(recording, experiment, targets)
    said = {"reading": audit_text.tell_reading(recording), "warnings": data.origin.warnings if data.origin else []}
    if said["warnings"]:
        run.note(warnings=said["warnings"])
    log.info("%s", " ".join(said["reading"][1:]))
    tables: dict[str, pd.DataFrame] = {}

    def save(found: Tables) -> None:
        tables.update(found)
        for name, table in found.items():
            run.save(name, table)

    filtered = filter_log(recording)
    save(_single_readings(recording, filtered, experiment, run))
    save({"fit": (fit := check_fit(filtered.whitened.cpu().numpy(), recording.names, experiment.coverage))})
    audit_text.show_fit(run, fit, experiment.coverage)
    if faults := complaints(fit):
        run.warn(f"the model does not fit, so its p-values cannot be trusted. {' '.join(faults)}")
    said["fit"] = audit_text.tell_fit(fit, faults)

    if settings.data.honest is None:
        run.warn("the detectors take the first half of the log as honest; data.honest=[from,to] names a stretch")
    detectors = calibrate(filtered.whitened[honest], experiment.false_alarm_every)
    save({"alarms": flagged_episodes(detectors, filtered.whitened, data.clock, honest)})
    run.note(thresholds={name: detector.threshold for name, detector in detectors.items()})
    audit_text.show_alarms(run, tables["alarms"], experiment.top)
    flagged = audit_text.tell_alarms(tables["alarms"], count_readings(filtered.whitened[honest]), bool(detectors))
    said["alarms"] = [audit_text.tell_strangest(tables["summary"]), flagged]

    about = _about(settings, recording, targets, honest, windows) | {"watched": bool(detectors)}
    save({"about": pd.DataFrame([about])})
    about = {key: value for key, value in about.items() if value is not None}
    said["spoofs"] = ["The log is too short for a sustained spoof, or has too few readings."] * bool(experiment.spoofs)
    if windows is not None:
        try:
            save(
                _spoofs(
                    WindowSpoofer(recording, filtered, windows, recording.emission[targets]),
                    targets,
                    detectors,
                    about,
                    run,
                )
            )
            said["spoofs"] = audit_text.tell_spoofs(tables, about)
        except ValueError as error:  # as when an unstable model overflows; the other findings stand
            said["spoofs"] = [f"The sustained spoof failed ({error}). A lower experiment.spoof_seconds may help."]
            run.warn(said["spoofs"][0])
    run.say("in plain words", said["spoofs"] + said["alarms"] + said["fit"])

    if data.origin and data.origin.innovations:
        times = None if settings.data.time is False else (data.time[honest.start], data.time[max(0, honest.stop - 1)])
        theirs = audit_autopilot(data.origin.innovations, times, experiment.false_alarm_every)
        save(theirs.tables)
        run.note(autopilot_thresholds=theirs.thresholds)
        said["autopilot"] = tell_autopilot(tables)
        run.say("the autopilot's own filter (all above is of our model)", said["autopilot"])
    said["finding"] = finding(tables, about)
    write_text(run.folder / _PAGE, render_page(tables, about, said))
    run.say(f"the finding, as {_PAGE} has it", said["finding"])


def _about(
    settings: Settings, recording: Recording, targets: list[int], honest: slice, windows: Windows | None
) -> dict[str, Any]:
    """The names and units that the figures and the page use."""
    clock, origin = recording.log.clock, recording.log.origin
    return {
        "time": clock.text.name,
        "date_format": clock.date_format,
        "duration_unit": "s" if clock.spacing.unit else "steps",
        "spoofed": "position" if recording.described.track else recording.names[targets[0]],
        "track": recording.described.track,
        "coverage": settings.experiment.coverage,
        "box": settings.experiment.box,
        "file": printable(Path(settings.data.path).resolve().name) if settings.data.path else "a simulated example",
        "format": origin and origin.format,
        "topic": origin and origin.stream,
        "duration": windows and spell_duration(windows.duration, clock.spacing),
        "honest_first_row": honest.start,
        "honest_last_row": honest.stop - 1,
    }


def _targets(recording: Recording, experiment: Experiment) -> list[int]:
    """The observed entries whose estimate the spoofer drags: a track's position, or one column."""
    names = list(recording.log.obs)
    if experiment.spoof_column is None:
        return list(range(len(names))) if recording.described.track else [int(recording.log.obs.count().gt(0).argmax())]
    if recording.described.track:
        raise ValueError("a track's spoof is of its position; leave experiment.spoof_column out")
    found = [index for index, name in enumerate(names) if fold(name) == fold(str(experiment.spoof_column))]
    if not found:
        raise ValueError(f"experiment.spoof_column={experiment.spoof_column} is not among the audited columns {names}")
    return found


def _windows(recording: Recording, experiment: Experiment, targets: list[int]) -> Windows | None:
    if not experiment.spoofs:
        return None
    usable = ~np.isnan(recording.coordinates.values[:, targets]).all(-1)
    given, budget = experiment.spoof_from, _SPOOFED_ENTRIES // sum(recording.emission.shape) ** 2
    first = None if given is None else recording.log.clock.between("experiment.spoof_from", given).start
    return place_windows(recording.spacing, usable, experiment.spoof_seconds, first, experiment.spoofs, budget)


def _single_readings(recording: Recording, filtered: FilterPass, experiment: Experiment, run: Run) -> Tables:
    """Show them, and give the summary and the track."""
    found = judge_readings(recording, filtered.beliefs, experiment.coverage)
    obs, clock = recording.log.obs, recording.log.clock
    table = pd.DataFrame({"time": clock.text.as_series(), "p_value": found.p_value, "max_shift": found.max_shift})
    adversarial = pd.DataFrame(found.replacement, columns=obs.columns).add_prefix("adversarial_")
    tables = {"summary": pd.concat([table, obs.add_prefix("observed_"), adversarial], axis=1)}
    run.board.add_scalar("least_p_value", table.p_value.min())
    run.board.add_scalar("largest_shift", table.max_shift.max())
    if recording.described.track:
        points = pd.DataFrame(recording.coordinates.values[:, :2], columns=recording.names[:2]).dropna()
        tables["track"] = points[:: -(-len(points) // _TRACK_POINTS) or 1]
    audit_text.show_readings(run, table, obs, found, experiment.top, track=bool(recording.described.track))
    return tables


def _spoofs(
    spoofer: WindowSpoofer, targets: list[int], detectors: dict[str, Detector], about: dict, run: Run
) -> Tables:
    """Write the spoofed logs, and give the reach, the spoofs' paths and the race with the detectors."""
    recording, windows = spoofer.recording, spoofer.windows
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)

    def written(name: str, spoof: Spoof) -> pd.DataFrame:
        write_table(run.folder / f"spoofed_{name}.csv", spoofed_log(recording, spoof, windows.starts[-1]))
        return spoof_path(recording, spoof, windows, [recording.names[index] for index in targets])

    for name, gate in {"ellipsoid": {"coverage": about["coverage"]}, "box": {"box": about["box"]}}.items():
        spoof = spoofer.worst(gate)
        found = {"reach": spoofer.reach(gate), "spoof": written(name, spoof)}
        if detectors:
            unnoticed = spoofer.unnoticed(spoof, detectors)
            found["detection"] = spoofer.race(spoof, unnoticed, detectors)
            found["unnoticed"] = written(f"{name}_unnoticed", unnoticed.last())
        for key, table in found.items():
            table.insert(0, "gate", name)
            parts[key].append(table)
    tables = {key: pd.concat(each, ignore_index=True) for key, each in parts.items()}
    run.log_curves(tables["reach"], ["reach"], ["gate"])
    audit_text.show_spoofs(run, tables, about, len(windows.starts))
    return tables


def draw(tables: Tables) -> dict[str, Figure]:
    about = tables["about"].iloc[0].dropna().to_dict() if "about" in tables else {}
    figures = {"audit": draw_audit(tables["summary"], about, tables.get("alarms"))}
    if "reach" in tables:
        figures["reach"] = draw_reach(tables["reach"], tables.get("detection"), about)
    if "track" in tables:
        figures["track"] = draw_track(tables["track"], tables.get("spoof"), about, tables.get("unnoticed"))
    if "autopilot" in tables:
        figures["autopilot"] = draw_autopilot(tables)
    return figures
