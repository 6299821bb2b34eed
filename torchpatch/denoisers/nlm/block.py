"""A trainable non-local block for feature maps.

After Wang, Girshick, Gupta and He, "Non-local neural networks", CVPR 2018, with a local window and patch distances.
"""

import torch
from torch import Tensor, nn

from torchpatch import limits
from torchpatch.backends.tracing import Layer
from torchpatch.checks import check_choice, check_size, full_precision, is_volume
from torchpatch.denoisers.nlm.means import Distance
from torchpatch.denoisers.tunable import tunable
from torchpatch.ops.nonlocal_average import nonlocal_average
from torchpatch.ops.tracking import span
from torchpatch.ops.volume_layout import stack_pages, unstack_pages
from torchpatch.ops.window import Window

_FRAMES = 3
_FIRST_GAIN = 0.3  # small, but at zero nothing before the last convolution would get a gradient


class NonLocal(Layer):
    """Lets each pixel of a feature map borrow from those in its window whose surroundings look alike.

    It returns `x + project(mean(v) - v)`, where `v = value(x)`. In that mean a neighbour weighs `exp(-d / bandwidth)`,
    and d is the distance between the two pixels' patches of `embed(x)`. The three maps are 1×1 convolutions. The
    embedding is squashed into the unit ball, so that large features cannot push every weight, and its gradient, to 0.
    The block needs no sigma and starts near the identity. Its memory does not grow with the window.

    Args:
        channels: The channels of the input and of the result.
        embedding_channels: The channels that distances are measured on.
        value_channels: The channels that are averaged. By default half of `channels`.
        patch_size: The side of a patch; odd. At 1, single pixels are compared.
        search_size: The side of the window; odd. Time grows with its square.
        distance: `"l2"` for the mean squared difference, or `"wdm"` for d_w² per pixel and lag, which is slower.
        bandwidth: Its first value. Larger mixes more. Tunable.
        frames: How many pages of a volume a pixel borrows from, with its own. On the others its window is 5×5.

    Example:
        >>> import torch, torchpatch as tp
        >>> network = torch.nn.Sequential(torch.nn.Conv2d(3, 16, 3, padding=1), torch.nn.ReLU(), tp.NonLocal(16))
        >>> network(torch.rand(2, 3, 24, 24)).shape
        torch.Size([2, 16, 24, 24])
    """

    bandwidth = tunable(above=0)
    frames = _FRAMES  # on the class too, for old pickles

    def __init__(
        self,
        channels: int,
        *,
        embedding_channels: int = 4,
        value_channels: int | None = None,
        patch_size: int = 3,
        search_size: int = 11,
        distance: Distance = "l2",
        bandwidth: float = 0.1,
        frames: int = _FRAMES,
    ) -> None:
        super().__init__()
        check_size("channels", channels, most=limits.CHANNELS)
        value_channels = (channels + 1) // 2 if value_channels is None else value_channels
        check_size("embedding_channels", embedding_channels, most=limits.CHANNELS)
        check_size("value_channels", value_channels, most=limits.CHANNELS)
        check_size("patch_size", patch_size, most=limits.NLM_PATCH, odd=True)
        check_size("search_size", search_size, least=3, most=limits.NLM_SEARCH, odd=True)
        check_size("frames", frames)
        check_choice("distance", distance, ("l2", "wdm"))
        self.channels, self.embedding_channels, self.value_channels = channels, embedding_channels, value_channels
        self.patch_size, self.search_size, self.distance = patch_size, search_size, distance
        self.bandwidth, self.frames = bandwidth, frames
        self.embed = nn.Conv2d(channels, embedding_channels, 1, bias=False)
        self.value = nn.Conv2d(channels, value_channels, 1, bias=False)
        self.project = nn.Conv2d(value_channels, channels, 1, bias=False)
        with torch.no_grad():
            self.project.weight *= _FIRST_GAIN

    def forward(self, features: Tensor) -> Tensor:
        """Map `(B, C, H, W)`, `(C, H, W)` or `(B, C, D, H, W)` to the same shape and dtype."""
        if not isinstance(features, Tensor) or not features.is_floating_point():
            kind = features.dtype if isinstance(features, Tensor) else type(features).__name__
            raise TypeError(f"features must be a real floating-point tensor, got {kind}")
        each = features.shape[1:] if features.ndim > 3 else features.shape
        if features.ndim not in (3, 4, 5) or each[0] != self.channels or 0 in each:
            raise ValueError(
                f"features must have shape (B, {self.channels}, H, W) or ({self.channels}, H, W) with pixels, or be a "
                f"volume of shape (B, {self.channels}, D, H, W), got {tuple(features.shape)}"
            )
        if is_volume(features):
            pages = features.shape[2]
            return features + stack_pages(self._change(unstack_pages(features), pages), pages)
        return features + self._change(features if features.ndim == 4 else features[None], 1).view_as(features)

    def _change(self, batch: Tensor, pages: int) -> Tensor:
        values = self.value(batch)
        change = self._mean_less_own(values, self.embed(batch), pages) if batch.shape[0] else values
        return self.project(change.to(values.dtype)).to(batch.dtype)

    def _mean_less_own(self, values: Tensor, embedding: Tensor, pages: int) -> Tensor:
        dtype = torch.promote_types(values.dtype, torch.float32)
        with full_precision(values):
            values, embedding = values.to(dtype).contiguous(), embedding.to(dtype).contiguous()
            embedding = embedding * (1 + embedding.square().sum(1, keepdim=True)).rsqrt()
            terms = self.patch_size**4 if self.distance == "wdm" else 1
            rate = (1 / (terms * self.bandwidth.to(dtype))).expand(values.shape[0], 1, 1, 1)
            spanned, guide = (self._with_neighbours(each, pages) for each in (values, embedding))
            return nonlocal_average(spanned, guide, rate, torch.zeros_like(rate), self._window, "one") - values

    def _with_neighbours(self, batch: Tensor, pages: int) -> Tensor:
        """From `(B * D, C, H, W)` to `(B * D, C, frames, H, W)`: each page, and then the nearest others."""
        frames = min(self.frames, pages)
        if frames == 1:
            return batch
        own = torch.arange(pages, device=batch.device)[:, None]
        others = span(own, pages, frames)[:, :-1]
        chosen = torch.cat([own, others + (others >= own)], 1)
        return unstack_pages(stack_pages(batch, pages)[:, :, chosen])

    @property
    def _window(self) -> Window:
        return Window(int(self.patch_size), int(self.search_size), "wdm" if self.distance == "wdm" else "uniform")

    @property
    def reach(self) -> int:
        """How many pixels away a feature can affect the result."""
        return self._window.reach

    def extra_repr(self) -> str:
        return f"patch_size={self.patch_size}, search_size={self.search_size}, distance={self.distance!r}"
