"""What `adapt` learns about brightness, which a denoiser cannot see. An MRI scan has one level for each tissue."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchpatch.denoisers.wiener_net.layers import mix, random_weight
from torchpatch.denoisers.wiener_net.pilot import saturated
from torchpatch.ops.grid import binomial_blur

_LEVELS, _DETAILS, _WIDTH = 24, 5, 16
_TYPICAL_CHANGE = 0.1  # in sigmas
_SIGMA_SLACK = math.log(1.5)


class BrightnessCorrection(nn.Module):
    """Corrects each pixel of a grey estimate, from its value and the detail around it. At first it changes nothing.

    It alone depends on the image's units. So it fades out beyond the `sigmas` that it learned at, as in other units.
    """

    values: Tensor
    sigmas: Tensor

    def __init__(self, values: tuple[float, float] = (0, 1), sigmas: tuple[float, float] = (1, 1)) -> None:
        super().__init__()
        self.register_buffer("values", torch.tensor(values, dtype=torch.float32))
        self.register_buffer("sigmas", torch.tensor(sigmas, dtype=torch.float32))
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            self.first, self.second = random_weight(_WIDTH, _LEVELS + _DETAILS), random_weight(_WIDTH, _WIDTH)
            self.last = random_weight(1, _WIDTH, gain=0)

    def forward(self, estimate: Tensor, noisy: Tensor, sigma: Tensor, centre: Tensor, unit: Tensor) -> Tensor:
        """The first three are normalised: a value v is `centre + unit * v` in the image's own units."""
        darkest, brightest = self.values.to(estimate)
        place = (centre - darkest + unit * estimate) * ((_LEVELS - 1) / (brightest - darkest))
        levels = torch.arange(_LEVELS, device=estimate.device).view(-1, 1, 1)
        nearness = (-(place - levels).square().clamp_max(60) / 2).exp()
        features = torch.cat([nearness, _details(estimate, noisy, sigma)], 1).movedim(1, 3).nan_to_num()
        change = mix(silu(mix(silu(mix(features, self.first)), self.second)), self.last).movedim(3, 1)
        ratio = (sigma * unit).log()
        distance = (ratio - ratio.clamp(*self.sigmas.to(estimate).log())).abs()
        return estimate + sigma * (1 - distance / _SIGMA_SLACK).clamp_min(0) * (_TYPICAL_CHANGE * change).tanh()


def _details(estimate: Tensor, noisy: Tensor, sigma: Tensor) -> Tensor:
    """Two bands of the estimate, the finer one's energy, and what was removed. Each is scaled to about 1."""
    smooth, removed = binomial_blur(estimate), (noisy - estimate) / sigma
    fine, coarse = (estimate - smooth) / sigma, (smooth - binomial_blur(smooth, 2)) / sigma
    energy = (binomial_blur(fine.square()) + 1e-3).log() / 2 + 2
    return saturated(torch.cat([4 * fine, 3 * coarse, energy, 4 * binomial_blur(removed), removed / 2], 1))
