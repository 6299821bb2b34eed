"""The U-Net that makes the pilot. It sees only bands of detail in units of sigma, and predicts the noise."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, silu

from torchpatch.backends.inference import in_network_precision, is_inferring
from torchpatch.backends.precision import matmul
from torchpatch.denoisers.wiener_net.layers import fold, mix, random_weight, residual_blocks, unfold
from torchpatch.noise.whitening import RealNoise, apply_gain
from torchpatch.ops.convolution import convolve
from torchpatch.ops.grid import binomial_blur

PERIOD = 8
WIDTHS = (64, 96, 128)  # at a half, a quarter and an eighth of the resolution
GAINS = (*WIDTHS, *WIDTHS[1::-1])
_LARGEST_DETAIL = 64  # in sigmas. A star beyond this looks like one that training saw
_LARGEST_NOISE, _LARGEST_RISE = 8, 2.5
_FREQUENCIES = (0, 3, 7, 14)  # of the 17 in a spectrum


def saturated(detail: Tensor) -> Tensor:
    """A bad pixel counts as no detail, or the network would spread it over all that it sees."""
    square = torch.addcmul(detail.new_ones(()), detail, detail, value=_LARGEST_DETAIL**-2)
    return (
        square.rsqrt_().mul_(detail).nan_to_num_() if is_inferring(detail) else (detail * square.rsqrt()).nan_to_num()
    )


def to_features(image: Tensor) -> Tensor:
    """`(B, C, H, W)` to `(B, H / 2, W / 2, 4 C)`, as `fold` orders them. Two plain copies beat its one here."""
    return _phases(image).flatten(1, 2).movedim(1, 3).contiguous()


def _phases(image: Tensor) -> Tensor:
    """`(B, C, H, W)` to `(B, 4, C, H / 2, W / 2)`: one image for each place in a 2×2 square."""
    return image.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).permute(0, 3, 5, 1, 2, 4).flatten(1, 2)


def to_noise(features: Tensor) -> Tensor:
    """Undo `to_features`, and bound the result, so that the network can never change a pixel by much."""
    return unfold(features.clamp(-_LARGEST_NOISE, _LARGEST_NOISE)).movedim(3, 1).contiguous()


class Embedding(NamedTuple):
    fine: Tensor
    coarse: Tensor
    gains: Tensor | None
    """`(B, 1, 1, N)`: for each feature of each level, a factor less 1, chosen from what the noise was like."""


class Ends(nn.Module):
    """The first and the last layers, which alone depend on the number of channels."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.fine = random_weight(WIDTHS[0], 5 * channels, 3, 3, gain=0.7)
        self.coarse = random_weight(WIDTHS[1], channels, gain=0.2)
        self.whitened = random_weight(WIDTHS[0], 4 * channels, 3, 3, gain=0.1)
        self.spectrum = random_weight(32, len(_FREQUENCIES) ** 2 * channels + 1)
        self.gains = random_weight(sum(GAINS), 32, gain=0.02)
        self.noise = random_weight(4 * channels, WIDTHS[0], 3, 3, gain=0.1)

    def embed(self, white: Tensor, sigma: Tensor, real_noise: RealNoise | None) -> Embedding:
        """Describe an image whose sides are multiples of `PERIOD`. If it was whitened, describe it both ways."""
        image = white if real_noise is None else apply_gain(white, -_keeping_variance(real_noise.log_gain))
        detail, smooth = _detail(image, sigma)
        smoother = binomial_blur(smooth, 2)
        quarter = avg_pool2d(smoother, 2)
        middle = 4 * (smooth - smoother) / _pooled(sigma, 2)
        wide = 8 * (quarter - binomial_blur(quarter, 2)) / _pooled(sigma, 4)
        fine = convolve(in_network_precision(torch.cat([detail, saturated(middle).movedim(1, 3)], 3)), self.fine)
        coarse = mix(saturated(wide).movedim(1, 3).to(fine.dtype), self.coarse)
        if real_noise is None:
            return Embedding(fine, coarse, None)
        fine = convolve((_detail(white, sigma)[0] - detail).to(fine.dtype), self.whitened, skip=fine)
        samples = [real_noise.log_gain[..., down, across] for down in _FREQUENCIES for across in _FREQUENCIES]
        description = torch.cat([*samples, real_noise.rise.flatten(1).clamp_max(_LARGEST_RISE)], 1)
        gains = matmul(silu(matmul(description, self.spectrum.to(description).T)), self.gains.to(description).T)
        return Embedding(fine, coarse, gains[:, None, None].to(fine.dtype))

    def predict(self, features: Tensor, sigma: Tensor, real_noise: RealNoise | None) -> Tensor:
        """Return the noise of the image that `embed` was given."""
        noise = sigma * to_noise(convolve(features, self.noise))
        return noise if real_noise is None else apply_gain(noise, _keeping_variance(real_noise.log_gain))


def _detail(image: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Return the finest band as features, and the rest at half the resolution."""
    phases, unit = _phases(image), sigma[:, None] if sigma.shape[2:] == (1, 1) else _phases(sigma)
    smooth = binomial_blur(phases.mean(1))
    return saturated((phases - smooth[:, None]) / unit).flatten(1, 2).movedim(1, 3).contiguous(), smooth


def _pooled(sigma: Tensor, factor: int) -> Tensor:
    return sigma if sigma.shape[2:] == (1, 1) else avg_pool2d(sigma, factor)


def _keeping_variance(log_gain: Tensor) -> Tensor:
    """Scale a whitening filter, so that each channel's noise has the same variance before and after it."""
    return log_gain + (-2 * log_gain).exp().mean((2, 3), keepdim=True).log() / 2


class Trunk(nn.Module):
    """The layers that grey and colour share."""

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS
        self.encode = nn.ModuleList([residual_blocks(fine, 1), residual_blocks(middle, 1), residual_blocks(coarse, 2)])
        self.decode = nn.ModuleList([residual_blocks(fine, 2), residual_blocks(middle, 2)])
        self.down = nn.ParameterList([random_weight(middle, 4 * fine), random_weight(coarse, 4 * middle)])
        self.up = nn.ParameterList(
            [random_weight(4 * fine, middle, gain=0.3), random_weight(4 * middle, coarse, gain=0.3)]
        )

    def forward(self, embedding: Embedding) -> Tensor:
        def scaled(features: Tensor, step: int) -> Tensor:
            if embedding.gains is None:
                return features
            # In bfloat16 a factor near 1 would round so coarsely that every pixel was biased.
            add_product = Tensor.addcmul_ if is_inferring(features) else torch.addcmul
            return add_product(features, features, embedding.gains.split(GAINS, 3)[step])

        fine = self.encode[0](scaled(embedding.fine, 0))
        middle = self.encode[1](scaled(mix(fold(fine), self.down[0]) + embedding.coarse, 1))
        coarse = self.encode[2](scaled(mix(fold(middle), self.down[1]), 2))
        middle = self.decode[1](scaled(unfold(mix(coarse, self.up[1]), skip=middle), 3))
        return self.decode[0](scaled(unfold(mix(middle, self.up[0]), skip=fine), 4))


class PilotNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.grey, self.colour, self.trunk = Ends(1), Ends(3), Trunk()

    def ends_for(self, image: Tensor) -> Ends:
        return self.colour if image.shape[1] == 3 else self.grey

    def forward(self, white: Tensor, sigma: Tensor, real_noise: RealNoise | None) -> tuple[Tensor, Tensor]:
        """Return the pilot of an image with one channel or three, and the last features."""
        ends = self.ends_for(white)
        features = self.trunk(ends.embed(white, sigma, real_noise))
        return white - ends.predict(features, sigma, real_noise), features
