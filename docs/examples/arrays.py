"""A policy that was published as plain arrays: a normaliser, and three layers with tanh after the first two."""

import os

import numpy as np
import torch
from torch import nn

from advssm_torch import rl


def policy():
    arrays = np.load(os.environ["POLICY"])
    layers = []
    for index in range(3):
        weight, bias = (torch.tensor(arrays[f"{name}_{index}"]) for name in ("weight", "bias"))
        layer = nn.Linear(weight.shape[1], weight.shape[0])
        layer.load_state_dict({"weight": weight, "bias": bias})
        layers += [layer, nn.Tanh()]
    normalizer = arrays["obs_mean"], arrays["obs_std"], arrays["obs_clip"]
    return rl.Policy(nn.Sequential(*layers[:-1]), normalizer=normalizer)
