"""The adaptive prior with its network in PyTorch's tensors, which can be differentiated."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch

from astra_ep.priors import Adaptive
from astra_ep.priors.learned import cells, network

CHANNELS = 24

Weights = Mapping[str, torch.Tensor]


def random_weights() -> dict[str, torch.Tensor]:
    """Return weights to start from, with which all gains are neutral."""

    def uniform(*shape: int) -> torch.Tensor:
        return (2 * torch.rand(shape) - 1) / np.sqrt(np.prod(shape[:-1]))

    weights = {
        "entry_taps": uniform(1, 1, cells.FEATURES, CHANNELS),
        "entry_bias": torch.zeros(CHANNELS),
        "exit_taps": torch.zeros(1, 1, CHANNELS, cells.LOG_GAINS),
        "exit_bias": torch.zeros(cells.LOG_GAINS),
    }
    for index in range(len(network.DILATIONS)):
        weights[f"layer{index}_taps"] = uniform(3, 3, CHANNELS, CHANNELS)
        weights[f"layer{index}_bias"] = torch.zeros(CHANNELS)
        weights[f"layer{index}_summary"] = uniform(CHANNELS, CHANNELS)
    return weights


def convolve(
    source: torch.Tensor, taps: torch.Tensor, bias: torch.Tensor, dilation: int
) -> torch.Tensor:
    """PyTorch's convolution, in the package's layout."""
    image, kernel = source[None].permute(0, 3, 1, 2), taps.permute(3, 2, 0, 1)
    out = torch.nn.functional.conv2d(image, kernel, bias, padding="same", dilation=dilation)
    return out[0].permute(1, 2, 0)


@dataclass(frozen=True)
class TrainablePrior(Adaptive):
    """It keeps the network's last input and output in ``last``."""

    weights: Weights = field(default_factory=dict)
    last: dict = field(default_factory=dict)

    variance_scale, variance_floor = 1.0, 0.0

    def log_gains(self, seen, context):
        inputs = map(torch.from_numpy, (seen.features, seen.attention))
        log_gains = network.log_gains(*inputs, self.weights, torch, convolve)
        self.last.update(seen=seen, context=context, log_gains=log_gains)
        return log_gains.detach().numpy()
