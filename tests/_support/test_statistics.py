"""Intervals against SciPy, and against how often they hold the truth."""

import numpy as np
import pytest
from scipy import stats

from advssm_torch._support.statistics import mean_interval, pooled_mean, share_interval
from advssm_torch.rl.suite.verdict import with_interval


def test_intervals_match_scipy_and_respect_groups():
    values = np.random.default_rng(0).normal(size=30)
    assert mean_interval(values)[1:] == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    assert pooled_mean(values.repeat(50), np.arange(30).repeat(50)) == pytest.approx(mean_interval(values))


def test_a_pooled_mean_weighs_groups_by_their_size_and_its_interval_matches_the_bootstrap():
    rng = np.random.default_rng(0)
    sizes, levels = rng.integers(1, 40, 400), rng.normal(size=400)
    estimate = pooled_mean((levels + 0.1 * sizes).repeat(sizes), np.arange(400).repeat(sizes))
    draws = rng.integers(400, size=(2000, 400))
    means = ((levels + 0.1 * sizes) * sizes)[draws].sum(1) / sizes[draws].sum(1)
    assert estimate == pytest.approx([means.mean(), *np.quantile(means, [0.025, 0.975])], abs=0.015)


@pytest.mark.parametrize(("events", "trials"), [(0, 10), (3, 10), (10, 10), (1, 500)])
def test_a_share_has_wilsons_95_percent_interval(events, trials):
    expected = stats.binomtest(events, trials).proportion_ci(0.95, method="wilson")
    assert share_interval(np.arange(trials) < events) == pytest.approx([events / trials, *expected])


@pytest.mark.parametrize("events", [0, 1, 2, 999, 1000])
def test_rare_events_get_a_proper_interval(events):
    mean, low, high = pooled_mean(np.arange(1000) < events, np.arange(1000) % 50)
    assert 0 <= low <= mean == events / 1000 <= high <= 1
    assert 0.002 < high - low < 0.08


@pytest.mark.parametrize("run_length", [1, 10])
def test_the_interval_of_rare_events_holds_the_truth_whether_or_not_they_cluster(run_length):
    rng, groups = np.random.default_rng(0), np.arange(60).repeat(20)
    found = [pooled_mean((rng.random(1200 // run_length) < 0.02).repeat(run_length), groups) for _ in range(300)]
    assert 0.92 <= np.mean([low <= 0.02 <= high for _, low, high in found]) <= 0.99


@pytest.mark.parametrize(
    ("samples", "text"), [([460, 480] * 3, "470 ± 11"), ([0.011, 0.012] * 3, "0.0115 ± 0.0006"), ([500] * 3, "500")]
)
def test_a_verdict_gives_the_digits_that_the_interval_deserves(samples, text):
    assert with_interval(np.array(samples)) == text
