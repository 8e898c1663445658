"""The variants of a sweep, such as several agents, side by side."""

import os

import pandas as pd
from matplotlib.figure import Figure

from advssm_torch._support.statistics import mean_interval
from advssm_torch._support.style import PALETTE, condition_label, panels, spread

_CONDITION = ["perturbation", "defense", "strength", "protocol"]


def compare(episodes: pd.DataFrame) -> pd.DataFrame:
    """Each variant's mean return in each condition, and its difference from the first variant that has the condition.

    Episodes of the same seed and number share their start, noise and attack times, so they are paired. So are the
    strengths of a defense that has one in each variant.
    """
    rows, episodes = [], episodes.reset_index(drop=True)
    for _, played in episodes.groupby(["perturbation", "defense", _shared_strength(episodes), "protocol"], sort=False):
        returns = played.pivot_table("return", ["seed", "episode"], "variant", sort=False)
        for variant in returns:
            row = played.loc[played.variant == variant, ["variant", *_CONDITION]].iloc[0].to_dict()
            row |= mean_interval(returns[variant].dropna()).columns("return")
            change = (returns[variant] - returns.iloc[:, 0]).dropna()
            if variant != returns.columns[0] and len(change):
                row |= {"against": returns.columns[0]} | mean_interval(change).columns("difference")
            rows.append(row)
    return pd.DataFrame(rows)


def _shared_strength(table: pd.DataFrame) -> pd.Series:
    """Each row's strength, or 0 where that is what the sweep varies."""
    in_variant = table.groupby(["defense", "variant"]).strength.transform("nunique")
    varied = table.groupby("defense").strength.transform("nunique") > 1
    return table.strength.mask(varied & (in_variant.groupby(table.defense).transform("max") == 1), 0.0)


def draw_comparison(comparison: pd.DataFrame) -> Figure:
    """The clean and the worst rows if there are such, and otherwise every blind one."""
    table = comparison.assign(strength=_shared_strength(comparison))[comparison.protocol == "blind"]
    if (table.perturbation == "worst").any():
        table = table[table.perturbation.isin(["clean", "worst", "worst_any_reading"])]
    table = table.assign(label=[f"{condition_label(row)}: {row.perturbation}" for row in table.itertuples()])
    labels, variants = list(table.label.unique()), list(table.variant.unique())
    common = len(os.path.commonprefix(variants).rpartition("/")[0])
    figure, axes = panels(1, 2, width=4.4, height=1.5 + len(labels) * (0.15 + 0.07 * len(variants)), sharey=True)
    for index, (variant, rows) in enumerate(table.groupby("variant", sort=False)):
        places = rows.label.map(labels.index) + 0.7 * ((index + 0.5) / len(variants) - 0.5)
        style = {"linestyle": "", "capsize": 2, **PALETTE[index % len(PALETTE)]}
        axes[0].errorbar(
            rows["return"], places, xerr=spread(rows, "return"), label=variant[common + bool(common) :], **style
        )
        if "difference" in rows:
            axes[1].errorbar(rows.difference, places, xerr=spread(rows, "difference"), **style)
    axes[0].set_yticks(range(len(labels)), labels)
    axes[0].set(xlabel="mean return (95% CI)", ylim=(len(labels) - 0.5, -0.5))
    axes[1].axvline(0, color="grey", linewidth=0.8)
    axes[1].set_xlabel("paired difference from the first (95% CI)")
    figure.legend(loc="outside upper center", ncols=2)
    return figure
