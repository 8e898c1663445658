"""The figures of a hardening."""

import pandas as pd
from matplotlib.figure import Figure

from advssm_torch._support.style import curve, panels
from advssm_torch.rl.suite.conditions import ANY_READING


def draw_rounds(rounds: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(1, 1, width=5)
    curve(axes, rounds, "round", "clean", "clean", "clean")
    curve(axes, rounds, "round", "attacked", "attack", "under a fresh feedback_attack")
    axes.set(xlabel="round of hardening", ylabel="return on training episodes (95% CI)", xticks=rounds["round"])
    axes.legend()
    return figure


def draw_envelope(envelope: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    """The colours run from the worst return in either table to the best, so a pale cell has lost little.

    They leave out the summary's rows for any reading, where a loss without a defense can dwarf all others.
    """
    envelope = envelope.assign(half=(envelope.ci_high - envelope.ci_low) / 2)
    means, halves = (
        envelope.pivot(index=["timing", "probability"], columns="radius", values=x) for x in ("mean_return", "half")
    )
    bounded = summary[summary.perturbation != ANY_READING]
    low, high = pd.concat([bounded.mean_return, envelope.mean_return]).agg(["min", "max"])
    figure, (axes,) = panels(1, 1, width=6.6, height=3.6)
    image = axes.imshow(means, cmap="Oranges_r", vmin=low, vmax=high, origin="lower", aspect="auto")
    digits = 0 if high - low >= 30 else 1 if high - low >= 3 else 3
    for row in range(means.shape[0]):
        for column, (mean, half) in enumerate(zip(means.iloc[row], halves.iloc[row], strict=True)):
            ink = "white" if mean < low + 0.35 * (high - low) else "black"
            axes.text(column, row, f"{mean:.{digits}f}\n± {half:.{digits}f}", ha="center", va="center", color=ink)
    axes.set_xticks(range(means.shape[1]), [f"{x:.1f}" if x < 1000 else "absurd" for x in means.columns])
    axes.set_yticks(
        range(means.shape[0]),
        [f"{100 * x:.3g}%" + ", at chosen\nmoments" * (timing == "chosen") for timing, x in means.index],
    )
    axes.set(xlabel="the attacker's largest radius, in standard deviations", ylabel="share of the steps attacked")
    axes.set_title("Where the hardened system holds")
    axes.grid(False)
    figure.colorbar(image, label="worst return found (95% CI)")
    return figure
