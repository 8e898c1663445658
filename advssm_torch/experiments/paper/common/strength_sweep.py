"""What the two offline defense experiments share: their conditions, and a panel of one measure against λ."""

import pandas as pd
from matplotlib.axes import Axes

from advssm_torch._support.options import Probability, Share
from advssm_torch._support.style import curve, level, plain_log_axis
from advssm_torch.runner.settings import Named, Positives

PERTURBATIONS = ("clean", "attack")
PROTOCOL_LINES = {"blind": {"linestyle": "-"}, "informed": {"linestyle": "--", "markerfacecolor": "white"}}


class StrengthSweep(Named):
    coverage: Share
    strengths: Positives  # c in λ = c·λmax(V)
    threshold: Probability  # δ

    def conditions(self) -> list[dict[str, str | float]]:
        defended = [
            {"defense": "dir_cov", "strength": c, "protocol": p} for p in PROTOCOL_LINES for c in self.strengths
        ]
        return [{"defense": "none", "strength": 0.0, "protocol": "blind"}, *defended]  # type: ignore[list-item]


def draw_against_strength(axes: Axes, rows: pd.DataFrame, measure: str, label: str) -> None:
    defended = rows[rows.defense == "dir_cov"]
    level(axes, rows[rows.defense == "none"].iloc[0], measure, "none", "no defense")
    for protocol, group in defended.groupby("protocol"):
        curve(axes, group, "strength", measure, "dir_cov", f"dir_cov, {protocol}", **PROTOCOL_LINES[protocol])
    plain_log_axis(axes, defended.strength.unique(), "c in λ = c·λmax(V)")
    axes.set(ylabel=f"{label} (95% CI)", title=rows.perturbation.iloc[0])
