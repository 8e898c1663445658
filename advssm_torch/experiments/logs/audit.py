"""Where a recorded series is vulnerable, how far a spoofer could drag it, and which readings are already suspect."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from advssm_torch._support.files import Tables, write_table, write_text
from advssm_torch.defenses.detectors import Detector
from advssm_torch.logs.audit.alarms import calibrate, count_readings, flagged_episodes
from advssm_torch.logs.audit.filtering import FilterPass, filter_log
from advssm_torch.logs.audit.fit_check import check_fit, complaints
from advssm_torch.logs.audit.readings import judge_readings
from advssm_torch.logs.audit.recording import Recording
from advssm_torch.logs.audit.spoofing import Spoofer, spoof_path, spoofed_log
from advssm_torch.logs.audit.windows import Windows, place_windows, spell_duration
from advssm_torch.logs.read.grid import fold
from advssm_torch.logs.report import findings as audit_text
from advssm_torch.logs.report.overview import draw_audit
from advssm_torch.logs.report.spoof_figures import draw_reach, draw_track
from advssm_torch.runner.audit_settings import Experiment, Settings, honest_rows, open_recording
from advssm_torch.runner.run import Run

_SPOOFED_ENTRIES = 2_000_000  # rows × (state size + columns)², over all windows
_TRACK_POINTS = 5000


def compute(settings: Settings, run: Run) -> None:
    recording, experiment = open_recording(settings), settings.experiment
    write_text(run.folder / "model.yaml", recording.described.to_yaml())
    clock, targets = recording.log.clock, _targets(recording, experiment)
    honest, windows = honest_rows(settings, recording.log), _windows(recording, experiment, targets)
    about = {
        "time": clock.text.name,
        "date_format": clock.date_format,
        "duration_unit": "s" if clock.spacing.unit else "steps",
        "spoofed": "position" if recording.described.track else recording.names[targets[0]],
        "track": recording.described.track,
        "coverage": experiment.coverage,
        "box": experiment.box,
    }
    run.save("about", pd.DataFrame([about]))
    filtered = filter_log(recording)
    strangest = _single_readings(recording, filtered, experiment, run)

    fit = check_fit(filtered.whitened.cpu().numpy(), recording.names, experiment.coverage)
    run.save("fit", fit)
    audit_text.show_fit(run, fit, experiment.coverage)
    if faults := complaints(fit):
        run.warn(f"the model does not fit, so its p-values cannot be trusted. {' '.join(faults)}")

    if settings.data.honest is None:
        run.warn("the detectors take the first half of the log as honest; data.honest=[from,to] names a stretch")
    detectors = calibrate(filtered.whitened[honest], experiment.false_alarm_every)
    alarms = flagged_episodes(detectors, filtered.whitened, clock, honest)
    run.save("alarms", alarms)
    run.note(thresholds={name: detector.threshold for name, detector in detectors.items()})
    audit_text.show_alarms(run, alarms, experiment.top)

    sentences = ["The log is too short for a sustained spoof, or has too few readings."] * bool(experiment.spoofs)
    if windows is not None:
        try:
            sentences = _spoofs(recording, filtered, windows, targets, detectors, about, run)
        except ValueError as error:  # as when an unstable model overflows; the other findings stand
            sentences = [f"The sustained spoof failed ({error}). A lower experiment.spoof_seconds may help."]
            run.warn(sentences[0])
    sentences.append(strangest)
    sentences.append(audit_text.tell_alarms(alarms, count_readings(filtered.whitened[honest]), bool(detectors)))
    run.say("in plain words", sentences + audit_text.tell_fit(fit, faults))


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


def _single_readings(recording: Recording, filtered: FilterPass, experiment: Experiment, run: Run) -> str:
    """Save and show them, and give a sentence on the least plausible."""
    found = judge_readings(recording, filtered.beliefs, experiment.coverage)
    obs, clock = recording.log.obs, recording.log.clock
    table = pd.DataFrame({"time": clock.text.as_series(), "p_value": found.p_value, "max_shift": found.max_shift})
    adversarial = pd.DataFrame(found.replacement, columns=obs.columns).add_prefix("adversarial_")
    run.save("summary", pd.concat([table, obs.add_prefix("observed_"), adversarial], axis=1))
    run.board.add_scalar("least_p_value", table.p_value.min())
    run.board.add_scalar("largest_shift", table.max_shift.max())
    if recording.described.track:
        points = pd.DataFrame(recording.coordinates.values[:, :2], columns=recording.names[:2]).dropna()
        run.save("track", points[:: -(-len(points) // _TRACK_POINTS) or 1])
    audit_text.show_readings(run, table, obs, found, experiment.top, track=bool(recording.described.track))
    return audit_text.tell_strangest(table)


def _spoofs(
    recording: Recording,
    filtered: FilterPass,
    windows: Windows,
    targets: list[int],
    detectors: dict[str, Detector],
    about: dict,
    run: Run,
) -> list[str]:
    """Save and show the reach, the spoofed logs and the race with the detectors, and give sentences on them."""
    spoofer = Spoofer(recording, filtered, windows, recording.emission[targets])
    parts: dict[str, list[pd.DataFrame]] = {"reach": [], "spoof": [], "detection": []}
    for name, gate in {"ellipsoid": {"coverage": about["coverage"]}, "box": {"box": about["box"]}}.items():
        spoof = spoofer.worst(gate)
        write_table(run.folder / f"spoofed_{name}.csv", spoofed_log(recording, spoof, windows.starts[-1]))
        path = spoof_path(recording, spoof, windows, [recording.names[index] for index in targets])
        found = {"reach": spoofer.reach(gate), "spoof": path}
        for key, table in (found | ({"detection": spoofer.race(spoof, detectors)} if detectors else {})).items():
            table.insert(0, "gate", name)
            parts[key].append(table)
    tables = {key: pd.concat(each, ignore_index=True) for key, each in parts.items() if each}
    for key, table in tables.items():
        run.save(key, table)
    run.log_curves(tables["reach"], ["reach"], ["gate"])
    audit_text.show_spoofs(run, tables, about, len(windows.starts))
    return audit_text.tell_spoofs(tables, about, spell_duration(windows.duration, recording.spacing))


def draw(tables: Tables) -> dict[str, Figure]:
    about = tables["about"].iloc[0].dropna().to_dict() if "about" in tables else {}
    figures = {"audit": draw_audit(tables["summary"], about, tables.get("alarms"))}
    if "reach" in tables:
        figures["reach"] = draw_reach(tables["reach"], tables.get("detection"), about)
    if "track" in tables:
        figures["track"] = draw_track(tables["track"], tables.get("spoof"), about)
    return figures
