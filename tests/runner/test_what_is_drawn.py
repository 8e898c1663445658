"""Each mark of a figure stands where its table says."""

import itertools

import numpy as np
import pandas as pd
import pytest

from advssm_torch._support.style import curve, level, panels
from advssm_torch.runner.figures.comparison import compare, draw_comparison
from advssm_torch.runner.figures.episode import draw_episode, draw_learning
from advssm_torch.runner.figures.return_plots import draw_histograms, draw_returns, draw_suite, draw_trajectories

DEFENSES = [("none", 0.0, "blind"), ("huber", 1.5, "blind"), ("huber", 1.5, "informed")]
SUMMARY = pd.DataFrame(
    [(name, *defense) for name in ("clean", "attack") for defense in DEFENSES],
    columns=["perturbation", "defense", "strength", "protocol"],
).assign(mean_return=10.0 * np.arange(6), ci_low=lambda t: t.mean_return - 1, ci_high=lambda t: t.mean_return + 3)


def bars(axes):
    """The two ends of every error bar."""
    return [segment.tolist() for each in axes.containers for segment in each.lines[2][0].get_segments()]


def points(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_xydata().tolist()


def test_a_curve_and_a_level_show_their_intervals():
    table, (_, (axes,)) = pd.DataFrame({"x": [1], "y": [5], "y_low": [4], "y_high": [8]}), panels(1, 1)
    curve(axes, table, "x", "y", "attack", "")
    level(axes, table.iloc[0], "y", "none", "")
    assert bars(axes) == [[[1, 4], [1, 8]]]
    band = axes.patches[0].get_patch_transform().transform(axes.patches[0].get_path().vertices)
    assert set(band[:, 1]) == {4, 8}


def test_returns_and_gains_are_in_the_row_and_panel_of_their_condition():
    paired = SUMMARY.assign(difference=np.arange(6), difference_low=np.arange(6) - 1, difference_high=np.arange(6) + 2)
    _, attack, _, gains = draw_returns(SUMMARY, paired).axes
    labels = [attack.yaxis.get_major_formatter()(place, place) for place in range(3)]
    assert (attack.get_title(), labels) == ("attack", ["no defense", "huber 1.5", "huber 1.5 (informed)"])
    assert bars(attack) == [[[29, 0], [33, 0]], [[39, 1], [43, 1]], [[49, 2], [53, 2]]]
    assert [each.lines[0].get_markerfacecolor() == "white" for each in attack.containers] == [False, False, True]
    assert bars(gains) == [[[3, 1], [6, 1]], [[4, 2], [7, 2]]]


def test_the_suite_puts_each_return_above_its_attack():
    (axes,) = draw_suite(SUMMARY.query("protocol == 'blind'")).axes
    names = [label.get_text() for label in axes.get_xticklabels()]
    found = {(each.get_label(), names[round(x)]): y for each in axes.containers for x, y in each.lines[0].get_xydata()}
    assert found == {
        ("no defense", "clean"): 0,
        ("no defense", "attack"): 30,
        ("huber 1.5", "clean"): 10,
        ("huber 1.5", "attack"): 40,
    }


def test_sizes_are_those_without_a_defense_and_markers_are_on_attacked_steps():
    sizes = SUMMARY[3:5].assign(quantity="size", left=0, right=1, density=[0.25, 0.75])
    assert [list(stairs.get_data().values) for stairs in draw_histograms(sizes).axes[0].patches] == [[0.25]]
    paths = pd.DataFrame(
        {"perturbation": "attack", "episode": 0, "attacked": [False, True], "x": [1.0, 2], "y": [3.0, 4]}
    )
    line, marks = draw_trajectories(paths).axes[0].lines[:2]
    assert (line.get_xydata().tolist(), marks.get_xydata().tolist()) == ([[1, 3], [2, 4]], [[2, 4]])


def test_variants_are_paired_by_seed_and_episode():
    rows = [
        (variant, seed, episode, 100.0 * seed + 10 * episode + gain * (1 + seed))
        for (variant, gain), seed, episode in itertools.product((("a", 0), ("b", 2)), (0, 1), (0, 1))
    ]
    episodes = pd.DataFrame(rows, columns=["variant", "seed", "episode", "return"]).assign(**SUMMARY.iloc[0, :4])
    table = compare(episodes)
    half = 3.182446 * np.std([2, 2, 4, 4], ddof=1) / 2
    assert list(table.loc[1, ["return", "difference", "difference_high"]]) == pytest.approx([58, 3, 3 + half])
    returns, differences = draw_comparison(table).axes
    assert [each.lines[0].get_xdata()[0] for each in returns.containers] == [55, 58]
    assert np.array(bars(differences)[-1])[:, 0] == pytest.approx([3 - half, 3 + half])


def test_an_episode_shows_the_entries_that_are_furthest_off_for_their_band():
    episode = pd.DataFrame(itertools.product(range(7), range(2)), columns=["entry", "step"]).assign(
        perturbation="attack", truth=1.0, estimate=2.0, expected=5.0, band=1.0, honest=6.0, received=4.0
    )
    episode.loc[episode.entry == 2, ["estimate", "band"]] = 11.0, 100.0
    panels = draw_episode(episode.assign(attacked=episode.step == 1)).axes
    assert [axes.get_ylabel()[-1] for axes in panels] == list("013456")
    assert points(panels[0], "replaced reading") == [[1, 4]]
    assert (points(panels[0], "truth")[0], points(panels[0], "estimate")[0]) == ([0, 1], [0, 2])
    assert set(panels[0].collections[0].get_paths()[0].vertices[:, 1]) == {4, 6}


def test_each_strength_has_its_own_learning_curve():
    (axes,) = draw_learning(SUMMARY.loc[[4, 4]].assign(strength=[1, 2], round=0, mean_return=[7, 8])).axes
    assert (points(axes, "huber 1"), points(axes, "huber 2")) == ([[0, 7]], [[0, 8]])
