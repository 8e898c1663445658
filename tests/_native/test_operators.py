"""Every operator that a tape knows, against torch itself."""

import math

import numpy as np
import pytest
import torch
from torch.nn.functional import elu, gelu, hardtanh, leaky_relu, linear, pad, silu, softplus

from advssm_torch._native import can_take
from advssm_torch._native.admission import Declined
from advssm_torch._native.tapes import operations
from advssm_torch._native.tapes import recorder as recording
from advssm_torch._native.tapes.playback import Playback

pytestmark = pytest.mark.skipif(not can_take(), reason="the kernels are switched off")

RNG = np.random.default_rng(0)
EDGES = [0.0, 1.0, -1.0, 0.5, 2.5, -1.5, 1e-300, -1e300, math.inf, -math.inf, math.nan]
TABLE = torch.tensor([3.0, -1.0, 7.0], dtype=torch.float64)


def normal(*shape):
    return torch.tensor(RNG.normal(size=shape))


@torch.no_grad()
def both(function, *arguments):
    """What the tape gives, which has seen only the first row, and what torch gives."""
    expected = function(*arguments)
    ranks = [[x.dim() - 1 for x in side] for side in (arguments, expected)]
    return zip(Playback(function, arguments, *ranks)(arguments), expected, strict=True)


def slope(function):
    def gradient(x, y):
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            return torch.autograd.grad((function(x) * y[:, :1]).sum(), x)

    return gradient


def entry_by_entry(x, y):
    unary = [x.abs(), x.sqrt(), x.exp(), x.tanh(), x.log(), x.sin(), x.cos(), x.round(), -x, x.reciprocal(), x.rsqrt()]
    unary += [x.sgn(), x.relu(), x.sigmoid(), x.square(), x**3, hardtanh(x), x.float(), x.isnan(), x.isfinite()]
    unary += [x.floor(), x.tan(), x.asin(), x.acos(), x.atan(), x.sinh(), x.cosh(), x.log1p(), x.expm1(), x.erf()]
    unary += [x.ceil(), x.deg2rad(), x.rad2deg(), x.sign(), x**0.5, x**0, leaky_relu(x), elu(x), softplus(x, 2)]
    binary = [
        x.fmod(y),
        x.hypot(y),
        x + y,
        x - y,
        2 - x,
        x * y,
        x / y,
        x.atan2(y),
        x % y,
        x.maximum(y),
        x.minimum(y),
        x.clamp(-1, 2),
    ]
    binary += [x.add(y, alpha=2), x.sub(y, alpha=2), x.clamp(max=y), x.clamp_min(0.5), x.clamp_max(0.5), x * 0]
    truths = [x == y, x != y, x < y, x <= y, x > y, x >= y, ~(x < y), (x < y) & (x > 0), (x < y) | (x > 0), x.bool()]
    return [
        *unary,
        *binary,
        *truths,
        x.logical_and(y),
        (x > 0) + (y > 0),
        (x > 0) + 1,
        torch.where(x < y, x, y),
        x.masked_fill(x > y, -math.inf),
    ]


def along_axes(x, y):
    extremes = [x.amax(1), x.amin(-1, keepdim=True), x.argmax(1), x.argmin(1), *x.max(1), *x.min(1)]
    return [*extremes, x.sum(1), x.mean(1), (x > y).any(1), (x > y).all(1), (x > y).sum(1)]


def algebra(x, y):
    square = x[:, :, None] * y[:, None, :] + torch.eye(3)
    products = [square @ square.mT, x @ TABLE, linear(x, TABLE.diag(), TABLE), torch.einsum("bij,bj->bi", square, y)]
    axes = [square.sum((1, 2)), square.sum(1), square.std(1), square.norm(dim=1), square.softmax(1), square.amax(1)]
    axes += [
        x.cumsum(1),
        x.cross(y, 1),
        square.tril(),
        square.triu(1),
        x.diag_embed(),
        gelu(x),
        silu(x),
        x + x[0].dot(x[0]) * 0,
    ]
    wide = (x[:, :, None] * y.repeat(1, 6)[:, None]).repeat(1, 2, 1).sin() + 1
    products += [wide.mT @ wide, (wide @ wide.mT)[:, 0]]
    return [*products, *axes, x.lerp(y, y.sigmoid()), x.addcmul(x, y, value=-1), (x / 0 * 0).nan_to_num(2.0)]


def moves(x, y):
    place, written = x.argmax(1, keepdim=True), torch.zeros_like(x)
    written[:, 0], written[:, 2] = y[:, 1], 4.0
    view = written[:, 1:]
    view.mul_(x[:, :2]).add_(1)
    by_value = [y.gather(1, place), y.scatter(1, place, 9.0), y.scatter(1, place, x), y.scatter_add(1, place, x)]
    fixed = [torch.stack([x, y], -1), torch.cat([x, y.flip(1)], 1), x.roll(1, 1), pad(x, (1, 2)), x.repeat(1, 2)]
    indexed = [x[:, [2, 0]], x.index_select(1, torch.tensor([1])), x.index_add(1, torch.tensor([2, 2]), y[:, :2])]
    return [written, TABLE[place[:, 0]], x.clone().zero_(), x.clone().fill_(2), *by_value, *fixed, *indexed]


GRADIENTS = [
    slope(
        lambda x: gelu(x) + silu(x) + elu(x) + leaky_relu(x) + softplus(x) + hardtanh(x) + x.softmax(1)[:, [0, 0, 2]]
    ),
    slope(lambda x: x.relu() + x.tanh() * x.sigmoid() + x.abs() + x.clamp(-0.5, 0.5)),
    slope(lambda x: x.norm(dim=1, keepdim=True) + x.max(1, keepdim=True).values + x.amin(1, keepdim=True)),
    slope(lambda x: x[:, 1:] * x[:, 0, None] + (x[:, :, None] * x[:, None]).diagonal(0, 1, 2)[:, :2]),
    slope(lambda x: x.gather(1, x.argmin(1, keepdim=True))),
]


@pytest.mark.parametrize("function", [entry_by_entry, along_axes])
def test_zeros_ties_infinities_and_nan_come_out_as_in_torch(function):
    x, y = (torch.tensor(RNG.choice(EDGES, (3000, 3))) for _ in range(2))
    x[x.abs() == 1e300], y[y.abs() == 1e-300] = 700.0, 3.0  # torch's own remainder overflows between these
    for index, (found, expected) in enumerate(both(function, x, y)):
        torch.testing.assert_close(found, expected, rtol=1e-14, atol=0, equal_nan=True, msg=f"result {index} differs")


@pytest.mark.parametrize("function", [entry_by_entry, along_axes, algebra, moves, *GRADIENTS])
@pytest.mark.parametrize("rows", [1, 16, 37])
def test_ordinary_numbers_come_out_as_in_torch(function, rows):
    for found, expected in both(function, normal(rows, 3), normal(3, rows).T):
        torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-13, equal_nan=True)


def test_these_tests_reach_every_operator(monkeypatch):
    seen, follow = set(), recording.Recorder._follow
    monkeypatch.setattr(
        recording.Recorder, "_follow", lambda *each: seen.add(each[2].name.removesuffix("_")) or follow(*each)
    )
    for function in (entry_by_entry, along_axes, algebra, moves, *GRADIENTS):
        list(both(function, normal(2, 3), normal(2, 3)))
    known = {*operations.POINTWISE, *operations.REDUCTIONS, *operations.ALONG_AN_AXIS, *operations.MOVES}
    assert known - {name.replace("bitwise", "logical") for name in seen} == set()


def test_exp_and_tanh_keep_every_digit_from_underflow_to_overflow():
    x = torch.tensor(np.concatenate([np.geomspace(1e-310, 800, 20_000), RNG.uniform(0, 25, 20_000)]))
    x = torch.cat([x, -x])
    for (found, _), exact in zip(both(lambda x: [x.exp(), x.tanh()], x), (np.exp, np.tanh), strict=True):
        with np.errstate(over="ignore"):
            expected = exact(x.numpy().astype(np.longdouble)).astype(float)
        np.testing.assert_allclose(found, expected, rtol=3 * np.finfo(float).eps, atol=1e-323)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("activation", [torch.relu, torch.tanh, lambda h: h.relu() - 0.1 * h])
def test_a_network_and_its_gradient_are_as_accurate_as_in_torch(dtype, activation):
    """Odd widths leave the last block of outputs partly empty, and low biases switch some units off in every row."""
    layers = [(normal(m, n).to(dtype) / n**0.5, (normal(m) - 1).to(dtype)) for n, m in ((5, 67), (67, 45), (45, 3))]

    def network(x, dtype=dtype):
        with torch.enable_grad():
            hidden = x = x.clone().requires_grad_()
            for index, layer in enumerate(layers):
                hidden = linear(activation(hidden) if index else hidden.to(dtype), *(part.to(dtype) for part in layer))
            return hidden.detach(), *torch.autograd.grad(hidden.square().sum(), x)

    x = normal(500, 5)
    for (found, own), exact in zip(both(network, x), network(x, torch.float64), strict=True):
        assert found.dtype == own.dtype
        assert (found - exact).norm() <= 1.5 * (own - exact).norm() + 1e-15 * exact.norm()
    x[3, 1] = math.nan
    assert next(both(network, x))[0].isnan().any(1).nonzero().tolist() == [[3]]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + torch.rand(3),
        lambda x: x * float(x[0, 0]),
        lambda x: x + torch.tensor(x.numpy()),
        lambda x: x + torch.tensor(x.tolist()),
        lambda x: x + TABLE.add_(x[0]),
        lambda x: x + TABLE.add_(1),
        lambda x: x[x > 0],
        lambda x: x.long(),
        lambda x: x.half(),
        lambda x: x.view(torch.int64),
        lambda x: x.norm(p=1, dim=1),
        lambda x: x.sort().values,
        lambda x: pad(x, (1, 1), value=2.0),
        lambda x: x.sum(0),
    ],
)
def test_what_a_tape_would_get_wrong_is_refused_and_changes_nothing(function):
    state = torch.get_rng_state()
    with pytest.raises(Declined):
        Playback(lambda x: [function(x)], [normal(5, 3)], [1], [1])
    assert TABLE.tolist() == [3, -1, 7] and torch.equal(torch.get_rng_state(), state)


def test_a_tape_declines_rows_that_branch_otherwise_and_anything_else_that_has_changed():
    weight, shared, x = normal(3), normal(3), normal(40, 3).abs()

    def function(x, shared, nothing):
        return [x * weight + shared if (x > 0).all() else x]

    replay = Playback(function, [x, shared, None], [1, 1, 1], [1])
    assert torch.equal(replay([x[:7], shared.clone(), None])[0], x[:7] * weight + shared)
    for other in (x.index_fill(0, torch.tensor(39), -1), x.float(), x[:, :2], x[None], None):
        assert replay([other, shared, None]) is None
    assert replay([x, shared + 1, None]) is replay([x, None, None]) is replay([x, shared, shared]) is None
    weight[0] = 2
    assert replay([x, shared, None]) is None


UNARY = [
    torch.abs,
    torch.sign,
    torch.neg,
    torch.relu,
    torch.floor,
    torch.round,
    torch.sin,
    torch.cos,
    torch.atan,
    torch.erf,
]
UNARY += [torch.tanh, torch.sigmoid, torch.square, elu, gelu, hardtanh, leaky_relu, silu, softplus, torch.detach]
UNARY += [
    lambda x, f=f: f(0.9 * x.tanh())
    for f in (torch.tan, torch.asin, torch.acos, torch.sinh, torch.cosh, torch.exp, torch.expm1, torch.log1p)
]
UNARY += [
    lambda x, f=f: f(0.5 + x.abs()) for f in (torch.sqrt, torch.rsqrt, torch.log, torch.reciprocal, lambda x: x**1.5)
]
UNARY += [
    lambda x, f=f: f(x, -1, keepdim=True).expand_as(x)
    for f in (torch.sum, torch.mean, torch.amax, torch.amin, torch.std)
]
UNARY += [
    lambda x: x.norm(dim=-1, keepdim=True) - x.max(-1, keepdim=True).values + x.min(-1, keepdim=True).values * x,
    lambda x: x.clamp(-0.5, 1) + x.clamp_min(0) * x.clamp_max(0.5),
    lambda x: x.softmax(-1) + x.cumsum(-1),
    lambda x: x.flip(-1) - x.roll(1, -1) * x[..., [2, 2, 0]],
    lambda x: pad(x[..., 1:], (0, 1)) + x.repeat(1, 2)[..., 1:4] + x.index_select(-1, torch.tensor([1, 0, 1])),
    lambda x: x.gather(-1, x.argmax(-1, keepdim=True)) * x.scatter(-1, x.argmin(-1, keepdim=True), 2.0),
    lambda x: x.masked_fill((x > 0).all(-1, keepdim=True) | (x == 0), 0.5),
    lambda x: linear(x, TABLE.outer(TABLE).tril() / 20, TABLE),
]
BINARY = [
    torch.add,
    torch.sub,
    torch.mul,
    torch.maximum,
    torch.minimum,
    torch.linalg.cross,
    lambda x, y: x.lerp(y, y.sigmoid()),
]
BINARY += [
    lambda x, y, f=f: f(x, 0.5 + y.abs()) for f in (torch.div, torch.atan2, torch.hypot, torch.remainder, torch.fmod)
]
BINARY += [
    lambda x, y: (1.5 + x.tanh()) ** y.tanh(),
    lambda x, y: torch.where((x < y) & (x != 1) | (y >= 2), x.addcmul(x, y), 1 - y),
    lambda x, y: torch.stack([x[..., 0], y[..., 2], x[..., 1] * y[..., 1]], -1),
    lambda x, y: ((x.diag_embed() + y[..., None] * x[..., None, :]).triu() @ y[..., None])[..., 0],
]


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions_have_torchs_values_and_jacobians(seed):
    """Each draws on a few operators of its own, so that all are used. Half of the numbers lie on kinks and ties."""
    rng, table = np.random.default_rng(seed), [(f, 1) for f in UNARY] + [(f, 2) for f in BINARY]
    chosen = [*table[seed::40], *(table[i] for i in rng.choice(len(table), 4))]
    program = [(f, rng.integers(0, place + 2, count)) for place, (f, count) in enumerate(chosen)]

    def function(x, y):
        with torch.enable_grad():
            values = [x := x.clone().requires_grad_(), y]
            for f, operands in program:
                values.append(f(*(values[i] for i in operands)) + (x if 0 not in operands else 0))
            total = sum(values[2:]) + x
            return [
                total.detach(),
                *(torch.autograd.grad(part.sum(), x, retain_graph=True)[0] for part in total.unbind(-1)),
            ]

    x, y = (torch.tensor(rng.normal(size=(40, 3))) for _ in range(2))
    x[20:], y[30:] = torch.tensor(rng.choice([-1, -0.5, 0, 0.5, 1], (20, 3))), x[30:]
    for found, expected in both(function, x, y):
        torch.testing.assert_close(found[:20], expected[:20], rtol=1e-10, atol=1e-10, equal_nan=True)
        # On a kink, the last digit of an earlier result may pick the side.
        assert found[20:].isclose(expected[20:], 1e-10, 1e-10, equal_nan=True).all(-1).sum() >= 18
