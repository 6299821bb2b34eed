"""A denoiser of volumes, for work that goes page by page before and after it."""

from typing import Any

from torch import Tensor

from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.wrapper import Wrapper
from torchpatch.ops.volume_layout import stack_pages, unstack_pages


class Stacked(Wrapper):
    """It takes `(B * pages, C, H, W)`, and gives its denoiser `(B, C, pages, H, W)`."""

    def __init__(self, denoiser: Denoiser, pages: int) -> None:
        super().__init__(denoiser)
        self.pages = pages

    def around(self, call: Any, noisy: Tensor, sigma: Any, options: dict[str, Any]) -> tuple[Tensor, ...]:
        """`sigma`, `real_noise` and a `mask` like `noisy` have an entry for each page. The rest suit the volume."""
        level = sigma[:: self.pages] if sigma.ndim == 1 else stack_pages(sigma, self.pages)
        if "real_noise" in options:
            options = options | {"real_noise": options["real_noise"].map(lambda part: part[:: self.pages])}
        if getattr(options.get("mask"), "shape", None) == noisy.shape:
            options = options | {"mask": stack_pages(options["mask"], self.pages)}
        return tuple(unstack_pages(each) for each in call(stack_pages(noisy, self.pages), level, **options))

    def blur(self, sharp: Tensor) -> Tensor:
        return unstack_pages(self.denoiser.blur(stack_pages(sharp, self.pages)))
