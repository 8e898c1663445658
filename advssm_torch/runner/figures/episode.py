"""The picture of one attacked episode, and the attackers' learning curves."""

import pandas as pd
from matplotlib.figure import Figure

from advssm_torch._support.files import Tables
from advssm_torch._support.style import color, condition_label, look, panels

_MOST_ENTRIES = 6


def draw_details(tables: Tables) -> dict[str, Figure]:
    """Whichever of the two a run has the table for."""
    figures = {"episode": draw_episode(tables["episode"])} if "episode" in tables else {}
    return figures | ({"learning": draw_learning(tables["learning"])} if "learning" in tables else {})


def draw_episode(episode: pd.DataFrame) -> Figure:
    """A panel for each observed entry, or for those in which the estimate is furthest off."""
    errors = ((episode.estimate - episode.truth) / episode.band.where(episode.band > 0)).abs()
    errors = errors.groupby(episode.entry).mean().fillna(0)
    entries = sorted(errors.nlargest(_MOST_ENTRIES).index)
    figure, axes = panels(len(entries), 1, width=8, height=1.45 + 1 / len(entries), sharex=True)
    for each, entry in zip(axes, entries, strict=True):
        rows = episode[episode.entry == entry]
        struck, ends = rows[rows.attacked], (rows.expected - rows.band, rows.expected + rows.band)
        each.fill_between(rows.step, *ends, color=color("dir_cov"), alpha=0.12, linewidth=0, label="attacker's region")
        each.plot(rows.step, rows.honest, ".", color=color("truth"), markersize=3.5, label="honest reading")
        each.vlines(struck.step, struck.honest, struck.received, color=color("attack"), linewidth=0.5, alpha=0.5)
        each.plot(struck.step, struck.received, linestyle="", label="replaced reading", **look("attack"))
        each.plot(rows.step, rows.truth, color=color("clean"), linewidth=1.4, label="truth")
        each.plot(rows.step, rows.estimate, color=color("dir_cov"), linewidth=1.4, label="estimate")
        each.set_ylabel(f"entry {entry}")
    shown = f", {len(entries)} of {len(errors)} entries" if len(errors) > len(entries) else ""
    axes[0].set_title(f"One episode under {episode.perturbation.iloc[0]}, without a defense{shown}")
    axes[-1].set_xlabel("step")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def draw_learning(learning: pd.DataFrame) -> Figure:
    """A panel for each attack that trains, with a line for each defense."""
    attacks = learning.dropna(subset="mean_return").groupby("perturbation", sort=False)
    figure, axes = panels(1, max(1, len(attacks)), width=4.4, height=3.2, sharey=True)
    for each, (name, rows) in zip(axes, attacks, strict=False):
        for _, line in rows.groupby(["defense", "strength"], sort=False):
            first = next(line.itertuples())
            each.plot(
                line["round"], line.mean_return, color=color(first.defense), linewidth=1, label=condition_label(first)
            )
        each.set(title=name, xlabel="round of the attacker's training")
    axes[0].set_ylabel("return in the attacker's practice")
    if len(attacks):
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    return figure
