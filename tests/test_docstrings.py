"""The examples in the docstrings of the public names. They may use `torch`, `adv` and `rl` without importing them."""

import doctest

import pytest
import torch

import advssm_torch as adv
from advssm_torch import rl

PUBLIC = {name: getattr(module, name) for module in (adv, rl) for name in module.__all__ if name != "BUNDLED"}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs={"torch": torch, "adv": adv, "rl": rl}):
        runner.run(example)
    assert runner.tries > 0 and runner.failures == 0
