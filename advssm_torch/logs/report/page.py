"""An audit as one HTML page, which needs no network and no other file. It holds no script and no coordinates."""

import base64
import io
from collections.abc import Mapping, Sequence
from importlib.resources import files

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from advssm_torch._support.files import Tables
from advssm_torch._support.style import RC
from advssm_torch.logs.report.findings import About, amount, counted, gate_labels, spoofed_quantity, with_range
from advssm_torch.logs.report.spoof_figures import draw_reach, draw_track
from advssm_torch.logs.report.their_filter import autopilot_headline, draw_autopilot
from advssm_torch.logs.report.timeline import draw_alarms

_DPI = 160


def finding(tables: Tables, about: About) -> list[str]:
    """Three sentences: what happened, what a spoofer could do, and how far to believe that."""
    first = autopilot_headline(tables) if "autopilot" in tables else _what_happened(tables, about)
    return [first, _what_could(tables, about), _whether_to_believe(tables["fit"])]


def _what_happened(tables: Tables, about: About) -> str:
    readings = f"{tables['summary'].p_value.count():,} {'fixes' if 'track' in about else 'readings'}"
    flagged = tables["alarms"][~tables["alarms"].in_honest_stretch.astype(bool)]
    if not about["watched"]:
        return f"The log has {readings}, and too few of them in its honest stretch for our detectors to run."
    if flagged.empty:
        return f"In {readings}, our detectors flag nothing outside the stretch that is taken as honest."
    return (
        f"In {readings}, our detectors flag {counted(len(flagged), 'episode')} outside the stretch that is taken as "
        f"honest, though an alarm alone does not prove a spoof."
    )


def _what_could(tables: Tables, about: About) -> str:
    if "reach" not in tables:
        return "No sustained spoof was measured."
    (what, unit), gate = spoofed_quantity(about), gate_labels(about)["ellipsoid"]
    reach = amount(tables["reach"].query("gate == 'ellipsoid'").reach.iloc[-1]) + unit
    opening = f"In our model, a spoofer could move {what} by"
    if "detection" not in tables:
        return f"{opening} {reach} in {about['duration']} with readings that all pass its gate, a {gate}."
    unnoticed = tables["detection"].query("gate == 'ellipsoid' and detector == 'any'").reach_unnoticed.item()
    return (
        f"{opening} {amount(unnoticed)}{unit} in {about['duration']} without raising any alarm, "
        f"and by {reach} if only its gate, a {gate}, is watching."
    )


def _whether_to_believe(fit: pd.DataFrame) -> str:
    holds = "a filter that uses this model and has no other sensor"
    if fit.empty:
        return f"There are too few readings to tell whether our model fits, and its distances hold only for {holds}."
    if (fit.faults == "").all():
        return f"Our model fits this log, and its distances hold for {holds}."
    return (
        f"Our model does not fit this log, so its p-values cannot be trusted, and its distances hold only for {holds}."
    )


def _inline(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _reach_table(tables: Tables, about: About) -> list[list[str]]:
    labels, unit = gate_labels(about), " (m)" if "track" in about else ""
    reach = tables["reach"].groupby("gate", sort=False)
    columns = {"gate": [labels[gate] for gate, _ in reach], f"one reading{unit}": with_range(reach.head(1), "reach")}
    columns[f"{about['duration']}, gate alone{unit}"] = with_range(reach.tail(1), "reach")
    if "detection" in tables:
        unnoticed = with_range(tables["detection"].query("detector == 'any'"), "reach_unnoticed")
        columns[f"{about['duration']}, with no alarm{unit}"] = unnoticed
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _fit_table(fit: pd.DataFrame, coverage: float) -> list[list[str]]:
    rows = [["column", "mean", "mean square", "outside the gate", "correlation", "faults"]]
    for row in fit.itertuples():
        numbers = f"{row.mean:.2f}", f"{row.mean_square:.2g}", f"{row.outside:.1%}", f"{row.lag_1:.2f}"
        rows.append([row.column, *numbers, row.faults or "none"])
    return [*rows, ["a true model", "0", "1", f"{1 - coverage:.1%}", "0", ""]]


def render_page(tables: Tables, about: About, said: Mapping[str, Sequence[str]]) -> str:
    """`said` has the sentences of the sections: finding, autopilot, spoofs, alarms, fit and reading."""
    with matplotlib.rc_context(RC):
        figures = {"alarms": draw_alarms(tables["summary"], tables["alarms"], about)}
        if "autopilot" in tables:
            figures["autopilot"] = draw_autopilot(tables)
        if "track" in tables:
            figures["track"] = draw_track(tables["track"], tables.get("spoof"), about, tables.get("unnoticed"))
        elif "reach" in tables:
            figures["reach"] = draw_reach(tables["reach"], tables.get("detection"), about)
        images = {name: _inline(figure) for name, figure in figures.items()}
    template = jinja2.Template(
        files(__package__).joinpath("page.html").read_text("utf-8"), autoescape=True, trim_blocks=True
    )
    reach = _reach_table(tables, about) if "reach" in tables else None
    fit = _fit_table(tables["fit"], about["coverage"]) if len(tables["fit"]) else None
    return template.render(about=about, said=said, images=images, reach=reach, fit=fit)
