"""The check of a model against its innovations, beside statsmodels."""

import numpy as np
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox

from advssm_torch.logs.audit.fit_check import check_fit, complaints

RNG = np.random.default_rng(0)
WHITE = RNG.normal(size=2000)


@pytest.mark.parametrize(
    ("u", "fault"),
    [
        (WHITE, ""),
        (np.r_[WHITE, 50], ""),
        (1.1 * WHITE, ""),
        (0.6 * WHITE, "too narrow"),
        (1.5 * WHITE, "too wide, heavy tails"),
        (WHITE + 0.5, "biased"),
        (0.95 * WHITE[1:] - 0.3 * WHITE[:-1], "correlated"),
        (0.8 * RNG.standard_t(3, 2000), "heavy tails"),
    ],
)
def test_each_fault_of_a_model_is_told_apart(u, fault):
    table = check_fit(np.r_[np.nan, u][:, None], ["x"], 0.9)
    row = table.iloc[0]
    assert (row.faults, len(complaints(table))) == (fault, len(fault.split(",")) * bool(fault))
    assert row.whiteness_p == pytest.approx(acorr_ljungbox(u, [10]).lb_pvalue.item())
    assert (row.outside, row.mean_square) == pytest.approx((np.mean(np.abs(u) > 1.644854), np.mean(u**2)))


def test_a_true_model_is_seldom_blamed():
    table = check_fit(np.random.default_rng(1).normal(size=(60, 200)), list(map(str, range(200))), 0.95)
    assert (table.faults != "").sum() == 0
