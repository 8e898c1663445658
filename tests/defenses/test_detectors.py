"""The detectors with memory, against their definitions summed out in full, and against simulated run lengths."""

import numpy as np
import pytest
import torch
from scipy.stats import chi2

from advssm_torch import CUSUM, MEWMA, WindowedChiSquare
from advssm_torch.defenses import detectors


def windowed(run):
    return np.nansum(run[-5:] ** 2 - 1)


def cumulative(run):
    excess = np.nansum(run**2 - 1, 1) - 0.3 * np.sqrt(2 * np.isfinite(run).sum(1))
    return max(excess[first:].sum() for first in range(len(run) + 1))


def averaged(run):
    entries = [column[np.isfinite(column)][::-1] for column in run.T]
    return sum((0.2 * 0.8 ** np.arange(len(each)) @ each) ** 2 for each in entries) * 1.8 / 0.2


CASES = [
    (WindowedChiSquare(5, threshold=8), windowed),
    (CUSUM(0.3, threshold=7), cumulative),
    (MEWMA(0.2, threshold=6), averaged),
]


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def insisting(method):
    return lambda *arguments: method(*arguments) or pytest.fail("the kernel declined")


@pytest.fixture(params=["plain", "compiled"])
def loop(request, monkeypatch):
    monkeypatch.setattr(detectors, "_LONG", 1 if request.param == "compiled" else 10**9)
    if request.param == "compiled":
        monkeypatch.setattr(detectors.Detector, "_watch_compiled", insisting(detectors.Detector._watch_compiled))


@pytest.mark.parametrize(("detector", "definition"), CASES)
def test_scores_are_the_definition_over_the_steps_since_the_last_alarm(loop, detector, definition):
    whitened = (1.2 * normal(2, 150, 2)).masked_fill(normal(2, 150, 2, seed=1) > 0.6, torch.nan)
    found = detector(whitened)
    assert found.alarm.sum() > 3
    for series, alarms, scores in zip(whitened.numpy(), found.alarm, found.score, strict=True):
        run = []
        for step, alarm, score in zip(series, alarms, scores, strict=True):
            seen = np.isfinite(step).any()
            run += [step] * int(seen)
            expected = definition(np.array(run)) if seen else 0
            assert (score.item(), alarm.item()) == (pytest.approx(expected, abs=1e-9), expected > detector.threshold)
            run = [] if alarm else run


@pytest.mark.parametrize("detector", [case[0] for case in CASES])
def test_steps_and_parts_carry_the_memory_and_leave_the_callers_alone(loop, detector):
    whitened = 1.2 * normal(3, 40, 2)
    whole, first = detector(whitened), detector(whitened[:, :17])
    kept = first.memory.clone()
    rest = detector(whitened[:, 17:], first.memory)
    assert torch.allclose(rest.score, whole.score[:, 17:])
    assert torch.allclose(rest.memory, whole.memory)
    assert torch.allclose(detector.step(whitened[:, 17], first.memory).score, whole.score[:, 17])
    assert torch.equal(first.memory, kept)


@pytest.mark.slow
@pytest.mark.parametrize("detector", [WindowedChiSquare(), CUSUM(), MEWMA()])
def test_a_calibrated_detector_has_its_mean_run_length_on_fresh_data(loop, detector):
    tuned = detector.calibrated(normal(40, 600, 2), 50)
    assert detector.threshold is None
    assert 50 <= 24_000 / tuned(normal(40, 600, 2)).alarm.sum() <= 51
    first_alarms = tuned(normal(1000, 500, 2, seed=1)).alarm.int().argmax(-1) + 1
    assert first_alarms.double().mean() == pytest.approx(50, rel=0.15)


@pytest.mark.slow
def test_without_memory_the_threshold_is_the_chi_square_quantile_even_beside_a_wild_outlier():
    honest = normal(2000, 20, 3)
    honest[0, 0] = 1e4
    assert MEWMA(1).calibrated(honest, 20).threshold == pytest.approx(chi2.ppf(0.95, 3), rel=0.03)
    assert WindowedChiSquare(1).calibrated(honest, 20).threshold == pytest.approx(chi2.ppf(0.95, 3) - 3, rel=0.04)


def test_only_the_signed_detector_notices_a_small_steady_push():
    push, honest = torch.full((200, 2), 0.95, dtype=torch.float64), normal(50, 200, 2)
    noticed = [kind().calibrated(honest, 200)(push).alarm.any().item() for kind in (WindowedChiSquare, CUSUM, MEWMA)]
    assert noticed == [False, False, True]


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="no threshold"):
        CUSUM()(normal(5, 1))
    with pytest.raises(ValueError, match="5 honest steps"):
        CUSUM().calibrated(normal(5, 1), 100)
    with pytest.raises(ValueError, match=r"\(..., T, do\)"):
        CUSUM(threshold=1)([1.0, 2.0])
    with pytest.raises(ValueError, match="memory has shape"):
        MEWMA(threshold=1)(normal(5, 2), torch.zeros(3))
