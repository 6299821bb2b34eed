"""What NLM can measure its distances on, other than the noisy image: another image, or a network's output."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchpatch.checks import as_batch, is_volume
from torchpatch.denoisers.base import Observation
from torchpatch.noise.spread import centre_and_spread
from torchpatch.ops.complex_parts import to_parts
from torchpatch.ops.neighbourhoods import local_mean
from torchpatch.ops.volume_layout import join_pages, split_pages, to_montage

MEAN_REACH = 3
_USUAL_REACH = 16


def guide_reach(network: nn.Module | None) -> int:
    """How far a learned guide sees."""
    return 0 if network is None else MEAN_REACH + getattr(network, "reach", _USUAL_REACH)


def guide_on_montage(guide: Any, noisy: Tensor) -> Any:
    """Lay out the guide of a volume as its montage is. Any other guide is returned as it is."""
    if not is_volume(noisy) or not isinstance(guide, Tensor):
        return guide
    if guide.shape[2:] != noisy.shape[2:]:
        raise ValueError(
            f"guide must have the depth, height and width of noisy, {tuple(noisy.shape)}, got {tuple(guide.shape)}"
        )
    return to_montage(guide)


def as_guide(guide: Tensor, observation: Observation) -> Tensor:
    """Check an image in the user's units, and return it in the observation's."""
    batch = as_batch(to_parts(guide), "guide").to(observation.image)
    if batch.shape[0] not in (1, observation.image.shape[0]) or batch.shape[2:] != observation.image.shape[2:]:
        raise ValueError(
            f"guide must have the batch size, height and width of noisy, {tuple(observation.original.shape)}, "
            f"got {tuple(guide.shape)}"
        )
    return (batch - centre_and_spread(batch.detach())[0]) / observation.unit


def is_faint(guide: Tensor, observation: Observation) -> bool:
    """Whether nearly all of the guide's patches must differ by less than two patches of noise do."""
    variance = guide.detach().var((2, 3), correction=0).mean(1)
    return bool((variance < observation.sigma.detach().square().mean((1, 2, 3)) / 4).all())


def learned_guide(network: Callable[[Tensor], Tensor], observation: Observation) -> Tensor:
    """Return the image plus what `network` makes of it.

    A new network's output is nearly flat. Alone, it would give every patch full weight, and so get no gradient.
    """
    image, sigma, pages = observation.image, observation.sigma, observation.pages
    if pages > 1:  # the network sees page by page
        image, sigma = split_pages(image, pages), split_pages(sigma.expand(-1, -1, *image.shape[2:]), pages)
    detail = (image - local_mean(image, MEAN_REACH)) / sigma
    like = next(network.parameters(), detail) if isinstance(network, nn.Module) else detail
    change = network(detail.to(like.dtype))
    if not isinstance(change, Tensor) or change.shape[:1] + change.shape[2:] != image.shape[:1] + image.shape[2:]:
        found = tuple(change.shape) if isinstance(change, Tensor) else type(change).__name__
        raise ValueError(
            f"guide must keep the batch size, height and width of its input, {tuple(image.shape)}, but returned {found}"
        )
    channels = max(image.shape[1], change.shape[1])
    guide = _cycled(image, channels) + _cycled(sigma, channels) * _cycled(change.to(image.dtype), channels)
    return join_pages(guide, pages)


def _cycled(planes: Tensor, channels: int) -> Tensor:
    """Repeat the channels in turn until there are this many."""
    return torch.cat([planes] * -(-channels // planes.shape[1]), 1)[:, :channels]
