"""A trainable non-local block for feature maps.

After Wang, Girshick, Gupta and He, "Non-local neural networks", CVPR 2018, with a local window and patch distances.
"""

import torch
from torch import Tensor, nn

from torchpatch import limits
from torchpatch.backends.tracing import Layer
from torchpatch.checks import check_choice, check_size, full_precision
from torchpatch.denoisers.nlm.means import Distance
from torchpatch.denoisers.tunable import tunable
from torchpatch.ops.nonlocal_average import nonlocal_average
from torchpatch.ops.window import Window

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

    Example:
        >>> import torch, torchpatch as tp
        >>> network = torch.nn.Sequential(torch.nn.Conv2d(3, 16, 3, padding=1), torch.nn.ReLU(), tp.NonLocal(16))
        >>> network(torch.rand(2, 3, 24, 24)).shape
        torch.Size([2, 16, 24, 24])
    """

    bandwidth = tunable(above=0)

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
    ) -> None:
        super().__init__()
        check_size("channels", channels, most=limits.CHANNELS)
        value_channels = (channels + 1) // 2 if value_channels is None else value_channels
        check_size("embedding_channels", embedding_channels, most=limits.CHANNELS)
        check_size("value_channels", value_channels, most=limits.CHANNELS)
        check_size("patch_size", patch_size, most=limits.NLM_PATCH, odd=True)
        check_size("search_size", search_size, least=3, most=limits.NLM_SEARCH, odd=True)
        check_choice("distance", distance, ("l2", "wdm"))
        self.channels, self.embedding_channels, self.value_channels = channels, embedding_channels, value_channels
        self.patch_size, self.search_size, self.distance = patch_size, search_size, distance
        self.bandwidth = bandwidth
        self.embed = nn.Conv2d(channels, embedding_channels, 1, bias=False)
        self.value = nn.Conv2d(channels, value_channels, 1, bias=False)
        self.project = nn.Conv2d(value_channels, channels, 1, bias=False)
        with torch.no_grad():
            self.project.weight *= _FIRST_GAIN

    def forward(self, features: Tensor) -> Tensor:
        """Map `(B, C, H, W)` or `(C, H, W)` to the same shape and dtype."""
        if not isinstance(features, Tensor) or not features.is_floating_point():
            kind = features.dtype if isinstance(features, Tensor) else type(features).__name__
            raise TypeError(f"features must be a real floating-point tensor, got {kind}")
        if features.ndim not in (3, 4) or features.shape[-3] != self.channels or 0 in features.shape[-2:]:
            raise ValueError(
                f"features must have shape (B, {self.channels}, H, W) or ({self.channels}, H, W) with pixels, "
                f"got {tuple(features.shape)}"
            )
        batch = features if features.ndim == 4 else features[None]
        values = self.value(batch)
        change = self._mean_less_own(values, self.embed(batch)) if batch.shape[0] else values
        return features + self.project(change.to(values.dtype)).to(features.dtype).view_as(features)

    def _mean_less_own(self, values: Tensor, embedding: Tensor) -> Tensor:
        dtype = torch.promote_types(values.dtype, torch.float32)
        with full_precision(values):
            values, embedding = values.to(dtype).contiguous(), embedding.to(dtype).contiguous()
            embedding = embedding * (1 + embedding.square().sum(1, keepdim=True)).rsqrt()
            terms = self.patch_size**4 if self.distance == "wdm" else 1
            rate = (1 / (terms * self.bandwidth.to(dtype))).expand(values.shape[0], 1, 1, 1)
            return nonlocal_average(values, embedding, rate, torch.zeros_like(rate), self._window, "one") - values

    @property
    def _window(self) -> Window:
        return Window(int(self.patch_size), int(self.search_size), "wdm" if self.distance == "wdm" else "uniform")

    @property
    def reach(self) -> int:
        """How many pixels away a feature can affect the result."""
        return self._window.reach

    def extra_repr(self) -> str:
        return f"patch_size={self.patch_size}, search_size={self.search_size}, distance={self.distance!r}"
