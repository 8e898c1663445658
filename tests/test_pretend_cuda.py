"""The pretend GPU sees the waits that other tests rely on it to see."""

import numpy as np
import pytest
import torch
from pretend_cuda import PretendCuda


class Peeking(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return 2 * x

    @staticmethod
    def backward(context, pull):
        return 2 * pull if pull.any() else pull


@pytest.mark.parametrize(
    ("work", "counts"),
    [
        (lambda x: x.sin().sum().to(torch.float64).new_zeros(2) + torch.ones(2, device=x.device), (0, 0, 0, 0)),
        (lambda x: x.sum().item(), (1, 0, 0, 0)),
        (lambda x: x.detach().cpu().numpy(), (1, 0, 0, 0)),
        (lambda x: x[x > 0], (1, 0, 0, 0)),
        (lambda x: torch.linalg.cholesky(x.diag()), (1, 0, 0, 0)),
        (lambda x: Peeking.apply(x).sum().backward(), (1, 0, 0, 0)),
        (lambda x: torch.autograd.grad(x[0].sin(), x)[0].tolist(), (1, 0, 0, 0)),
        (lambda x: torch.func.vmap(torch.func.grad(lambda y: y * y.new_ones(())))(x).tolist(), (1, 0, 0, 0)),
        (lambda x: x[[0, 2]], (0, 1, 0, 0)),
        (lambda x: x + x.new_tensor([1, 2, 3]) + torch.as_tensor(np.ones(3), device="cuda"), (0, 2, 0, 0)),
        (lambda x: x + torch.ones(3).to(x, non_blocking=True), (0, 0, 1, 0)),
        (lambda x: x + torch.ones(3), (0, 0, 0, 1)),
        (lambda x: x.detach().numpy(), (0, 0, 0, 1)),
        (lambda x: torch.rand(2, device=x.device, generator=torch.Generator()), (0, 0, 0, 1)),
    ],
)
def test_reads_uploads_and_refusals_are_counted(work, counts):
    with PretendCuda() as gpu:
        x = torch.ones(3).to("cuda").requires_grad_()
        gpu.clear()
        work(x)
    assert (gpu.reads.total(), gpu.uploads.total(), gpu.sent.total(), gpu.refused.total()) == counts
    assert all(line.startswith("test_pretend_cuda.py:") for line in gpu.waits)


def test_a_module_moves_and_its_gradients_follow():
    with PretendCuda() as gpu:
        layer = torch.nn.Linear(2, 1).to("cuda")
        layer(torch.ones(2, device="cuda")).sum().backward()
        assert layer.weight.is_cuda and layer.weight.grad.device.type == "cuda" and layer.cpu().weight.is_cpu
    assert not gpu.refused
