"""What an audit prints: tables that fit a terminal, and its findings in plain words."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch

from advssm_torch._support.files import Tables
from advssm_torch.logs.audit.readings import Readings
from advssm_torch.logs.audit.recording import Recording
from advssm_torch.logs.read.gnss import printable

_WIDTH, _GAP, _SHORTEST_NAME = 80, 2, 9

About = Mapping[str, Any]


class Screen(Protocol):
    """Where tables are shown."""

    def show(self, title: str, table: pd.DataFrame, labels: int = 1) -> None: ...


def gate_labels(about: About) -> dict[str, str]:
    return {"ellipsoid": f"{100 * about['coverage']:g}% ellipsoid", "box": f"{about['box']:g}-sigma box"}


def distinct(first: float, second: float) -> tuple[str, str]:
    """Both with as many digits as show two of their difference, and at least four."""
    size, gap = max(abs(first), abs(second)), abs(first - second)
    if not gap > 0:
        return f"{first:.6g}", f"{second:.6g}"
    digits = min(17, max(4, math.floor(math.log10(size)) - math.floor(math.log10(gap)) + 2))
    digits = max(digits, min(12, math.floor(math.log10(size)) + 1))
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def amount(value: float) -> str:
    """Three digits, or a whole number."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def spoofed_quantity(about: About) -> tuple[str, str]:
    """What a spoof moves, and its unit."""
    return ("the estimated position", " m") if "track" in about else (f"the estimate of {about['spoofed']}", "")


def _fitted(table: pd.DataFrame) -> pd.DataFrame:
    """Shorten the names in "column", in their middle, until the table fits."""
    others = sum(max(len(name), *map(len, table[name])) + _GAP for name in table if name != "column")
    room = max(_SHORTEST_NAME, _WIDTH - others)
    head, tail = (room - 2) // 2, (room - 1) // 2
    return table.assign(column=[n if len(n) <= room else f"{n[:head]}..{n[-tail:]}" for n in table["column"]])


def show_readings(
    run: Screen, steps: pd.DataFrame, obs: pd.DataFrame, found: Readings, top: int, *, track: bool
) -> None:
    """Each step shows the column that matters most there, or on a track every coordinate."""
    lists = (
        ("most vulnerable steps", steps.max_shift.dropna().nlargest(top), "replacement", found.most_changed),
        ("least plausible steps", steps.p_value.dropna().nsmallest(top), "expected", found.strangest),
    )
    for title, ranked, other, chosen in lists:
        rows = []
        for row, value in ranked.items():
            for order, column in enumerate(range(obs.shape[1]) if track else [chosen[row]]):
                labels = ("", "") if order else (steps.time[row], f"{value:.3g}")
                values = obs.iat[row, column], getattr(found, other)[row, column]
                rows.append(
                    [*labels, obs.columns[column], *(("", "") if np.isnan(values).any() else distinct(*values))]
                )
        unit = " (max_shift in metres)" if track and ranked.name == "max_shift" else ""
        if rows:
            run.show(
                title + unit, _fitted(pd.DataFrame(rows, columns=["time", ranked.name, "column", "observed", other]))
            )


def show_fit(run: Screen, fit: pd.DataFrame, coverage: float) -> None:
    if len(fit):
        forms = {
            "mean": "{:.2f}",
            "mean_square": "{:.3g}",
            "outside": "{:.1%}",
            "lag_1": "{:.2f}",
            "whiteness_p": "{:.1g}",
        }
        shown = pd.DataFrame(
            {"column": fit["column"]} | {name: fit[name].map(form.format) for name, form in forms.items()}
        )
        title = (
            f"whitened innovations (a true model gives 0, 1, {100 * (1 - coverage):.3g}% and 0; intervals in fit.csv)"
        )
        run.show(title, _fitted(shown))


def show_alarms(run: Screen, alarms: pd.DataFrame, top: int) -> None:
    if len(outside := alarms[~alarms.in_honest_stretch.astype(bool)]):
        shown = outside.sort_values(["alarms", "peak"], ascending=False).groupby("detector").head(top).sort_index()
        part = "" if len(shown) == len(outside) else f" ({len(shown)} of {len(outside)}; see alarms.csv)"
        run.show(f"episodes flagged outside the honest stretch{part}", shown[["detector", "start", "end", "alarms"]])


def with_range(table: pd.DataFrame, name: str) -> list[str]:
    ends = zip(table[name], table[f"{name}_least"], table[f"{name}_most"], strict=True)
    return [f"{amount(middle)} [{amount(least)}, {amount(most)}]" for middle, least, most in ends]


def show_spoofs(run: Screen, tables: Tables, about: About, count: int) -> None:
    reach, labels, unit = tables["reach"], gate_labels(about), about["duration_unit"]
    first = reach[reach.gate == "ellipsoid"]
    shown = {f"duration ({unit})": list(map(amount, first.duration)), "readings": list(first.readings)}
    shown |= {labels[gate]: with_range(rows, "reach") for gate, rows in reach.groupby("gate", sort=False)}
    where = " in metres" if "track" in about else ""
    run.show(f"reach of a sustained spoof{where}: median [least, most] of {count} starts", pd.DataFrame(shown))
    if "detection" in tables:
        race = tables["detection"]
        shown = {
            "gate": race.gate,
            "detector": race.detector,
            "caught": [f"{caught} of {count}" for caught in race.caught],
            f"after ({unit})": ["" if np.isnan(wait) else amount(wait) for wait in race.caught_after],
            "reach by then": race.reach_before.map(amount),
            "unnoticed": race.reach_unnoticed.map(amount),
        }
        run.show("detectors against that spoof, and the worst one that they miss (medians)", pd.DataFrame(shown), 2)


def tell_spoofs(tables: Tables, about: About) -> list[str]:
    (what, unit), labels, duration = spoofed_quantity(about), gate_labels(about), about["duration"]
    sentences = [
        f"Readings that pass the {labels[gate]} can move {what} by {amount(rows.reach.iloc[0])}{unit} in one step, "
        f"and by {amount(rows.reach.iloc[-1])}{unit} in {duration}."
        for gate, rows in tables["reach"].groupby("gate", sort=False)
    ]
    if "detection" in tables:
        race = tables["detection"].query("gate == 'ellipsoid' and detector == 'any'").iloc[0]
        caught = f"Detectors with memory catch the first of these spoofs in {race.caught} of {race.spoofs} tries"
        if 2 * race.caught > race.spoofs:
            gone = (
                f"when it has gone {amount(race.reach_before)}{unit}" if race.reach_before else "at its first reading"
            )
            caught += f", typically {gone}"
        shaped = f"One that is shaped to them still goes {amount(race.reach_unnoticed)}{unit} in {duration}"
        sentences.append(f"{caught}. {shaped} with no alarm.")
    path = tables["spoof"]
    return [
        *sentences,
        f"To replay through your own filter, spoofed_ellipsoid.csv and spoofed_box.csv hold the log with a spoof from "
        f"{path.time.iloc[0]} to {path.time.iloc[-1]}.",
    ]


def tell_reading(recording: Recording) -> list[str]:
    """What was audited, and then with what noise."""
    data, origin, stated = recording.log, recording.log.origin, recording.described.accuracy
    rows = f"{len(data.obs):,} {'fixes' if origin and origin.positions else 'rows'}"
    source = f"{origin.format}: {rows} of {printable(origin.stream)}" if origin else f"A table of {rows}"
    unit = " s" * bool(origin and origin.timed and data.clock.date_format is None)
    sentences = [f"{source}, from {data.clock.text.cell(0)} to {data.clock.text.cell(-1)}{unit}."]
    ours = ["No innovations of the vehicle's own filter were found, so every figure is our model's."]
    ours *= bool(origin and not origin.innovations)
    if stated and data.accuracy is not None:
        noise = recording.described.build().matrix("obs_cov", torch.float64)[0, 0].sqrt().item()
        usual = float(np.median(data.accuracy))
        return [
            *sentences,
            f"Each fix is weighed by its stated {' and '.join(data.accuracy)} (median {usual:.3g}), which the model "
            f"takes as a standard deviation of {noise * usual:.3g} m.",
            *ours,
        ]
    return [*sentences, "All readings are taken as equally accurate.", *ours]


def tell_strangest(steps: pd.DataFrame) -> str:
    known = steps.p_value.dropna()
    least, sentence = known.min(), f"The least plausible reading is at {steps.time[known.idxmin()]}"
    ordinary = least * len(known) > 0.05
    verdict = f"which is {'no surprise' if ordinary else 'too small for chance'} among {len(known):,} readings"
    return f"{sentence}, with p {f'= {least:.2g}' if least > 1e-300 else '< 1e-300'}, {verdict} if the model is true."


def tell_alarms(alarms: pd.DataFrame, honest_readings: int, ran: bool) -> str:
    if not ran:
        return (
            f"The detectors did not run, since {honest_readings} honest readings are too few to set their thresholds."
        )
    inside = int(alarms.in_honest_stretch.sum())
    return (
        f"On the log as recorded, the three detectors flag {counted(len(alarms) - inside, 'episode')} outside the "
        f"honest stretch, and {inside} in its {honest_readings:,} readings, which set their thresholds."
    )


def tell_fit(fit: pd.DataFrame, complaints: list[str]) -> list[str]:
    if not len(fit):
        return ["There are too few readings to tell whether the model fits, so do not rely on the p-values."]
    if not complaints:
        return ["The model fits: its errors are of about the size that it expects, and show no clear correlation."]
    return [
        f"The model does not fit this log, so its p-values cannot be trusted. {' '.join(complaints)} "
        "The reach still holds for a filter that uses this model; for your own filter's, pass it as model=file."
    ]
