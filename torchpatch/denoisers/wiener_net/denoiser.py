"""A network's pilot, one group Wiener stage, and a correction."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from torchpatch.backends.tracing import is_free
from torchpatch.checks import Sigma
from torchpatch.denoisers.base import Denoiser, Observation, run_method, uneven
from torchpatch.denoisers.tunable import tunable
from torchpatch.denoisers.wiener_net.across import denoise_across
from torchpatch.denoisers.wiener_net.corrector import Corrector
from torchpatch.denoisers.wiener_net.groups import CAMERA, COLOUR, GREY, change_by_groups
from torchpatch.denoisers.wiener_net.pilot import PERIOD, PilotNetwork, saturated
from torchpatch.noise.colour import ColourSpace
from torchpatch.noise.transform import Whitened
from torchpatch.noise.whitening import RealNoise
from torchpatch.ops.grid import binomial_blur, mirror_pad
from torchpatch.ops.neighbourhoods import local_mean
from torchpatch.ops.volume_layout import each_page, join_pages, split_pages
from torchpatch.weights import load_weights

_LEAST_SIDE = 16  # so that every group can be filled
_TRUST_REACH, _HALF_TRUSTED_DETAIL = 3, 16  # in pixels, and in sigmas


class WienerNet(Denoiser):
    """A small U-Net, refined by a group Wiener filter. It is the default denoiser.

    The U-Net makes a first estimate, the pilot. The filter groups similar patches, and learns from the pilot how they
    correlate. A second network then weighs the two estimates. One set of weights serves every number of channels,
    sigmas from 2 to 100 on the 0-255 scale, and real noise inside `Blind`. Which patches form a group is a constant in
    the backward pass.

    Args:
        pretrained: Whether to load the shipped weights. Otherwise the networks start from random ones.

    Attributes:
        ridge: The noise that the group filter assumes, as a share of sigma.
        share: The group filter's share of the estimate, before the correction.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(1, 3, 32, 32)
        >>> bool(tp.WienerNet()(noisy, 0.1).std() < 0.03)
        True
    """

    tuning_loss = "sure"
    takes_volumes = True
    takes_real_noise = True
    reach = 48  # in theory the network sees further, but what comes from there is far below the noise
    period = math.lcm(PERIOD, GREY.stride, COLOUR.stride, CAMERA.stride)

    ridge = tunable(above=0.05, below=3)
    share = tunable(above=0, below=1)

    def __init__(self, *, pretrained: bool = True) -> None:
        super().__init__()
        self.pretrained = pretrained
        self.ridge, self.share = 1.1, 0.55
        with torch.random.fork_rng([], enabled=pretrained):  # `denoise` must not disturb the user's seed
            self.pilot, self.corrector = PilotNetwork(), Corrector()
        if pretrained:
            self.load_state_dict(load_weights("wiener_net"))

    def estimate(self, observation: Observation) -> Tensor:
        return self._estimate(observation, self._denoise)

    def draft(self, noisy: Tensor, sigma: Sigma = None, *, spread: float | Tensor | None = None) -> Tensor:
        """The pilot alone, in about half the time. `Deblur` uses it for all but its last steps."""
        return run_method(partial(self._estimate, denoise=self._pilot_alone), noisy, sigma, spread)

    def _pilot_alone(self, noisy: Tensor, sigma: Tensor, _: RealNoise | None) -> Tensor:
        return self.pilot(_apart(noisy, noisy), _apart(sigma, noisy), None)[0].view_as(noisy)

    def _estimate(
        self, observation: Observation, denoise: Callable[[Tensor, Tensor, RealNoise | None], Tensor]
    ) -> Tensor:
        space, pages = ColourSpace.of(observation.image, observation.sigma), observation.pages
        height, width = observation.image.shape[2], observation.image.shape[3] // pages
        noisy, sigma = _padded(space.encode(observation.image), pages), space.sigma
        if sigma.shape[2:] != (1, 1):
            sigma = _padded(sigma.expand(-1, -1, height, pages * width), pages)

        def denoise_pages(image: Tensor, level: Tensor) -> Tensor:
            """One at a time, which bounds the networks' memory."""
            parts = zip(each_page(image, pages), each_page(level, pages), strict=True)
            return torch.cat([denoise(page, own, observation.real_noise) for page, own in parts], 3)

        is_across = min(pages, observation.frames) > 1
        estimate = (
            denoise_across(denoise_pages, noisy, sigma, observation) if is_across else denoise_pages(noisy, sigma)
        )
        return space.decode(_cropped(estimate, pages, height, width))

    def sigma_for(self, whitened: Whitened) -> Tensor:
        """Told of more noise than there is, the networks brighten their result and keep lone photons as detail."""
        level = self.suitable_sigma(whitened.deviation, whitened.unbiased_peak)
        return uneven(level, whitened.unevenness, whitened.sparse_level)

    def tile_and_margin(self, tile_size: int, *, whitened: bool) -> tuple[int, int]:
        """It needs little memory, and its margin is wide enough for the tail of the whitening filter too."""
        return math.ceil(4 * tile_size / 3), self.reach

    def _denoise(self, noisy: Tensor, sigma: Tensor, real_noise: RealNoise | None) -> Tensor:
        real_noise = None if real_noise is None else real_noise.map(lambda part: _apart(part.to(noisy), noisy))
        pilot, features = self.pilot(_apart(noisy, noisy), _apart(sigma, noisy), real_noise)
        return self._refine(noisy, sigma, real_noise, pilot.view_as(noisy), features)

    def _refine(
        self,
        noisy: Tensor,
        sigma: Tensor,
        real_noise: RealNoise | None,
        pilot: Tensor,
        features: Tensor,
        *,
        fixes_groups: bool = False,
    ) -> Tensor:
        """Add the group filter and the correction. `fixes_groups` spares the costly gradient through that filter."""
        trust = _trust(noisy, sigma)
        pilot = noisy.lerp(pilot, trust)
        groups = GREY if noisy.shape[1] != 3 else COLOUR if real_noise is None else CAMERA
        with torch.no_grad() if fixes_groups else nullcontext():
            disagreement = change_by_groups(noisy, pilot, sigma, self.ridge.to(noisy), groups)
        correction = self.corrector(features, _apart(disagreement, noisy)).view_as(noisy)
        return torch.addcmul(pilot, sigma, torch.addcmul(self.share.to(noisy) * disagreement, trust, correction))


def _apart(tensor: Tensor, image: Tensor) -> Tensor:
    """The networks take an image's channels one at a time, unless they are a colour's."""
    count = image.shape[1]
    return tensor if count in (1, 3) else tensor.expand(-1, count, -1, -1).flatten(0, 1)[:, None]


def _trust(noisy: Tensor, sigma: Tensor) -> Tensor:
    """The networks' errors grow with the detail. Where that is far above the noise, the group filter works alone."""
    energy = saturated((noisy - binomial_blur(noisy)) / sigma).square().mean(1, keepdim=True)
    return 1 / (1 + (local_mean(energy, _TRUST_REACH) / _HALF_TRUSTED_DETAIL**2).square())


def _cropped(montage: Tensor, pages: int, height: int, width: int) -> Tensor:
    batch = split_pages(montage, pages)
    if is_free(height, width):  # a slice's layout depends on whether anything was cut
        rows, columns = (torch.arange(side, device=montage.device) for side in (height, width))
        return join_pages(batch.index_select(2, rows).index_select(3, columns), pages)
    return join_pages(batch[..., :height, :width], pages).contiguous()


def _padded(montage: Tensor, pages: int) -> Tensor:
    batch = split_pages(montage, pages)
    if is_free(*batch.shape[2:]):
        for axis, side in enumerate(batch.shape[2:], 2):
            places = torch.arange((side + PERIOD - 1) // PERIOD * PERIOD, device=montage.device)
            batch = batch.index_select(axis, places.minimum(-places + 2 * (side - 1)))
        return join_pages(batch, pages)
    height, width = (max(side + -side % PERIOD, _LEAST_SIDE) for side in batch.shape[2:])
    shortfall = max(height - batch.shape[2], width - batch.shape[3])
    return (
        join_pages(mirror_pad(batch, 0, shortfall)[..., :height, :width], pages).contiguous() if shortfall else montage
    )
