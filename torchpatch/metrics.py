"""The W-score as a torchmetrics `Metric`."""

import inspect
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from torchpatch.noise.model import NoiseModel
from torchpatch.whiteness import check_patches, residual_under, w_score

__all__ = ["WScore"]


class WScore(Metric):
    """The mean W-score over images: about 1 if only noise was removed, and higher if structure was too.

    Every image counts once, whatever its size, its batch or its process. With no images it is NaN.

    It compares with the noisy image, where other metrics take the clean one. So a `MetricCollection` that holds both
    kinds must be called by name, as `collection(preds=denoised, target=clean, noisy=noisy)`.

    Args:
        patch_size: The side of the patches whose whiteness is measured.
        stride: The step between them, at most `patch_size`.
        **options: The options that every `Metric` has, such as `sync_on_compute`.

    Example:
        >>> import torch
        >>> from torchpatch.metrics import WScore
        >>> metric, clean = WScore(), torch.rand(4, 1, 64, 64)
        >>> metric.update(clean, clean + 0.1 * torch.randn_like(clean))
        >>> round(metric.compute().item(), 1)
        1.0
    """

    is_differentiable = True
    higher_is_better = False
    full_state_update = False

    total: Tensor
    images: Tensor

    def __init__(self, *, patch_size: int = 15, stride: int = 1, **options: Any) -> None:
        super().__init__(**options)
        check_patches(patch_size, stride)
        self.patch_size, self.stride = patch_size, stride
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("images", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, denoised: Tensor, noisy: Tensor, model: NoiseModel | None = None) -> None:
        """Add `(B, C, H, W)`, `(C, H, W)` or `(B, C, D, H, W)`. `model` describes noise that is not white."""
        scores = w_score(residual_under(model, denoised, noisy), self.patch_size, self.stride)
        # Summing the excess over 1 keeps the digits that matter in float32, however many images there are.
        self.total = self.total + (scores - 1).sum().to(self.total.dtype)
        self.images = self.images + len(scores)

    def _filter_kwargs(self, **options: Any) -> dict[str, Any]:
        """A collection calls this before each update. It then hands its unnamed arguments to every metric alike."""
        if "preds" in options:
            options = {"denoised": options["preds"]} | options
        caller: Any = inspect.currentframe().f_back.f_locals.get("self")  # type: ignore[union-attr]
        is_mixed = isinstance(caller, MetricCollection) and not all(
            isinstance(one, WScore) for one in caller.children()
        )
        if is_mixed and not {"denoised", "noisy"} <= options.keys():
            raise TypeError(
                "WScore needs the noisy image, where the collection's other metrics take the clean one. "
                "Name all three: collection(preds=denoised, target=clean, noisy=noisy)"
            )
        return super()._filter_kwargs(**options)

    def compute(self) -> Tensor:
        """Return the mean over every image so far."""
        return 1 + self.total / self.images
