"""The network that weighs the group filter's estimate against the pilot, pixel by pixel."""

from torch import Tensor, nn

from torchpatch.denoisers.wiener_net.layers import random_weight, residual_blocks
from torchpatch.denoisers.wiener_net.pilot import WIDTHS, saturated, to_features, to_noise
from torchpatch.ops.convolution import convolve

_TYPICAL_DISAGREEMENT = 0.125  # in sigmas


class Corrector(nn.Module):
    """Goes on from the pilot network's last features, and from how the two estimates differ."""

    def __init__(self) -> None:
        super().__init__()
        self.first = nn.ParameterList([random_weight(WIDTHS[0], 4 * channels, 3, 3) for channels in (1, 3)])
        self.blocks = residual_blocks(WIDTHS[0], 2)
        self.last = nn.ParameterList([random_weight(4 * channels, WIDTHS[0], 3, 3, gain=0) for channels in (1, 3)])

    def forward(self, features: Tensor, disagreement: Tensor) -> Tensor:
        """Both `disagreement` and the correction are `(B, 1 or 3, H, W)`, in sigmas."""
        index = int(disagreement.shape[1] == 3)
        news = to_features(saturated(disagreement / _TYPICAL_DISAGREEMENT)).to(features.dtype)
        features = self.blocks(convolve(news, self.first[index], skip=features))
        return to_noise(_TYPICAL_DISAGREEMENT * convolve(features, self.last[index])).to(disagreement.dtype)
