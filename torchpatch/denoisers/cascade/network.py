"""The cascade, followed by a small network that corrects its estimate."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from torchpatch.denoisers.base import Observation
from torchpatch.denoisers.cascade.stages import STAGES, Cascade
from torchpatch.noise.colour import ColourSpace
from torchpatch.ops.grid import binomial_blur, mirror_pad
from torchpatch.ops.volume_layout import each_page
from torchpatch.weights import load_weights

_DETAIL_SPACINGS = (1, 2, 4)
NUM_FEATURES = len(_DETAIL_SPACINGS) + len(STAGES)
_TYPICAL_CORRECTION = 0.05  # in sigmas


class CascadeNet(Cascade):
    """`Cascade`, corrected by a convolutional network of about 100,000 weights.

    The network sees only differences divided by sigma: the estimate's detail at three scales, its residual, and each
    earlier stage minus the last. Its output, times sigma, is added to the estimate, so units do not matter. It has no
    biases, so a constant image stays constant. In an RGB image, a smaller network serves the two opponent channels.

    Args:
        pretrained: Whether to load the network's shipped weights. Otherwise it starts by correcting nothing. The
            cascade's scalars, which are tunable as in `Cascade`, are always the shipped ones.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(1, 3, 32, 32)
        >>> bool(tp.CascadeNet()(noisy, 0.1).std() < 0.03)
        True
    """

    def __init__(self, *, pretrained: bool = True) -> None:
        super().__init__(pretrained=True)
        self.pretrained = pretrained
        self.corrector = _Corrector()
        if pretrained:
            self.corrector.load_state_dict(load_weights("cascade_net"))

    def estimate(self, observation: Observation) -> Tensor:
        space = ColourSpace.of(observation.image, observation.sigma)
        noisy, pages = space.encode(observation.image), observation.pages
        stages = self._run_stages(noisy, space.sigma, observation)
        # The network takes a volume page by page, which bounds its memory.
        montages = (noisy, space.sigma, *stages)
        parts = (each_page(montage, pages) for montage in montages)
        corrections = [self.corrector(_features(*page)) for page in zip(*parts, strict=True)]
        return space.decode(stages[-1] + space.sigma * torch.cat(corrections, 3))

    def _describe(self, observation: Observation, space: ColourSpace) -> tuple[Tensor, Tensor]:
        """Return the cascade's estimate, and the network's input, `(B, C, NUM_FEATURES, H, W)`."""
        noisy = space.encode(observation.image)
        stages = self._run_stages(noisy, space.sigma, observation)
        return stages[-1], _features(noisy, space.sigma, *stages)


def _features(noisy: Tensor, sigma: Tensor, *stages: Tensor) -> Tensor:
    *earlier, estimate = stages

    def compressed(difference: Tensor, gain: float) -> Tensor:
        """Faint structure tells the most, and a star must stay within the range that training saw."""
        return (difference * (gain / sigma)).asinh()

    features, blurred = [], estimate
    for spacing in _DETAIL_SPACINGS:
        blurred = binomial_blur(blurred, spacing)
        features.append(compressed(estimate - blurred, 8 / spacing))
    features.append(3 * compressed(noisy - estimate, 1 / 3))
    features += [compressed(stage - estimate, 4) / 2 for stage in earlier]
    return torch.stack(features, 2)


class _Corrector(nn.Module):
    """Maps features `(B, C, NUM_FEATURES, H, W)` to the estimate's error in sigmas, `(B, C, H, W)`."""

    def __init__(self) -> None:
        super().__init__()
        self.brightness = _UNet(NUM_FEATURES, 32, 40)
        self.chroma = _UNet(NUM_FEATURES + 1, 12, 16)

    def forward(self, features: Tensor) -> Tensor:
        if features.shape[1] != 3:
            return self.brightness(features)
        brightness, chroma = features.split([1, 2], 1)
        detail = brightness[:, :, :1].expand(-1, 2, -1, -1, -1)  # colours tend to change where brightness does
        return torch.cat([self.brightness(brightness), self.chroma(torch.cat([chroma, detail], 2))], 1)


class _UNet(nn.Module):
    """Works at a half and a quarter of the resolution, on each channel of the image alone."""

    def __init__(self, inputs: int, width: int, coarse_width: int) -> None:
        super().__init__()
        self.encode = nn.Sequential(_Convolution(4 * inputs, width, 3), _Residual(width))
        self.coarse = nn.Sequential(
            _Convolution(width, coarse_width, 2, stride=2),
            _Residual(coarse_width),
            _Convolution(coarse_width, 4 * width, 1),
            nn.PixelShuffle(2),
        )
        last = _Convolution(width, 4, 3)
        nn.init.zeros_(last.weight)
        self.decode = nn.Sequential(_Residual(width), last)

    def forward(self, features: Tensor) -> Tensor:
        images, channels, _, height, width = features.shape
        padded = mirror_pad(features.flatten(0, 1), 0, max(-height % 4, -width % 4))
        padded = padded[..., : height + -height % 4, : width + -width % 4]
        # Channels last in memory, said in a way that `vmap` accepts.
        fine = self.encode(pixel_unshuffle(padded, 2).movedim(1, 3).contiguous().movedim(3, 1))
        correction = pixel_shuffle(self.decode(fine + self.coarse(fine)), 2)
        return _TYPICAL_CORRECTION * correction[:, 0, :height, :width].unflatten(0, (images, channels))


class _Residual(nn.Sequential):
    def __init__(self, width: int) -> None:
        super().__init__(_Convolution(width, width, 3), nn.SiLU(), _Convolution(width, width, 3))

    def forward(self, input: Tensor) -> Tensor:
        return input + super().forward(input)


class _Convolution(nn.Conv2d):
    """Has no bias, and follows its input's precision as the other denoisers do."""

    def __init__(self, inputs: int, outputs: int, size: int, stride: int = 1) -> None:
        super().__init__(inputs, outputs, size, stride, padding=(size - 1) // 2, bias=False)

    def forward(self, input: Tensor) -> Tensor:
        return self._conv_forward(input, self.weight.to(input.dtype), None)
