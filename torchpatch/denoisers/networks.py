"""Two small networks. Both see the image in units of sigma, so they keep the denoisers' freedom from units."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchpatch import limits
from torchpatch.checks import check_size
from torchpatch.denoisers.base import Denoiser, Observation
from torchpatch.denoisers.nlm.block import NonLocal
from torchpatch.denoisers.nlm.means import NLM
from torchpatch.ops.grid import mirror_pad

_MEAN_RADIUS = 3


class _Convolutions(nn.Module):
    """3×3 convolutions and ReLUs on the image less its local mean. The last one starts at zero."""

    def __init__(self, channels: int, outputs: int, width: int, depth: int, nonlocal_after: Sequence[int] = ()) -> None:
        super().__init__()
        check_size("channels", channels, most=limits.CHANNELS)
        check_size("width", width, most=limits.NETWORK_WIDTH)
        check_size("depth", depth, least=2, most=limits.NETWORK_DEPTH)
        for number in nonlocal_after:
            check_size("each of nonlocal_after", number, most=depth - 1)
        hidden = [nn.Conv2d(width if index else channels, width, 3) for index in range(depth - 1)]
        last = nn.Conv2d(width, outputs, 3)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        blocks = {number: NonLocal(width) for number in nonlocal_after}
        self.layers = nn.Sequential()
        for number, convolution in enumerate(hidden, 1):
            self.layers.extend([convolution, nn.ReLU(), *([blocks[number]] if number in blocks else [])])
        self.layers.append(last)
        self.channels, self.reach = channels, depth + _MEAN_RADIUS + sum(block.reach for block in blocks.values())

    def forward(self, observation: Observation) -> Tensor:
        """A grey network takes each channel of a colour image alone, and a colour one sees a grey image repeated."""
        mean = nn.functional.avg_pool2d(mirror_pad(observation.image, _MEAN_RADIUS), 2 * _MEAN_RADIUS + 1, stride=1)
        depth = sum(isinstance(layer, nn.Conv2d) for layer in self.layers)
        detail = mirror_pad((observation.image - mean) / observation.sigma, depth)
        channels = detail.shape[1]
        if channels == self.channels:
            return self._run(detail)
        if self.channels == 1:
            return torch.cat([self._run(channel) for channel in detail.split(1, 1)], 1)
        if channels == 1:
            return self._run(detail.expand(-1, self.channels, -1, -1)).mean(1, keepdim=True)
        raise ValueError(f"the network has channels={self.channels}, but the image has {channels}")

    def _run(self, detail: Tensor) -> Tensor:
        result = self.layers(detail.to(next(self.parameters()).dtype, memory_format=torch.channels_last))
        return result.to(detail.dtype, memory_format=torch.contiguous_format)


class ResidualCNN(Denoiser):
    """A small CNN that predicts the noise, for experiments with losses and layers. Untrained, it does nothing.

    Args:
        channels: The channels that it is trained on. A grey network also takes colour images, and the reverse.
        width: The channels of the hidden layers.
        depth: The number of 3×3 convolutions.
        nonlocal_after: The convolutions, counted from 1, that a `NonLocal` block follows.
    """

    nonlocal_after: Sequence[int] = ()

    def __init__(
        self, *, channels: int = 1, width: int = 16, depth: int = 5, nonlocal_after: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.channels, self.width, self.depth, self.nonlocal_after = channels, width, depth, tuple(nonlocal_after)
        self.network = _Convolutions(channels, channels, width, depth, self.nonlocal_after)

    def estimate(self, observation: Observation) -> Tensor:
        if observation.image.shape[1] == 1:  # its copies share their noise, so their mean is as noisy as each
            observation = replace(observation, sigma=observation.sigma * self.channels**0.5)
        return observation.image - observation.sigma * self.network(observation)

    @property
    def reach(self) -> int:
        return self.network.reach


class BandwidthCNN(Denoiser):
    """NLM whose bandwidth a CNN scales at each pixel. Untrained, it is that NLM.

    Args:
        denoiser: The filter, `NLM()` by default. Its own bandwidth is trained too.
        channels: The channels that it is trained on. A grey network also takes colour images, and the reverse.
        width: The channels of the hidden layers.
        depth: The number of 3×3 convolutions.
    """

    def __init__(self, *, denoiser: NLM | None = None, channels: int = 1, width: int = 16, depth: int = 4) -> None:
        super().__init__()
        self.denoiser = NLM() if denoiser is None else denoiser
        self.channels, self.width, self.depth = channels, width, depth
        self.network = _Convolutions(channels, 1, width, depth)

    def estimate(self, observation: Observation) -> Tensor:
        factor = (
            5 * torch.tanh(self.network(observation).mean(1, keepdim=True) / 5)
        ).exp()  # bounded, so that no step can overflow it
        return self.denoiser._average(observation, factor)

    @property
    def reach(self) -> int:
        return max(self.network.reach, self.denoiser.reach)
