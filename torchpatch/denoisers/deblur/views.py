"""The prior's view of an estimate: turned another way at each step, so that its errors do not pile up."""

from collections.abc import Callable

import torch
from torch import Tensor

_PIXELS_AT_ONCE = 1 << 18
# Flipped axes, and whether rows and columns are swapped. Neighbours differ as much as they can.
_TURNS = (
    ((), False),
    ((-1, -2), True),
    ((-2,), False),
    ((-1,), True),
    ((-1, -2), False),
    ((), True),
    ((-1,), False),
    ((-2,), True),
)


def denoise_turned(
    denoise: Callable[[Tensor, Tensor], Tensor], image: Tensor, sigma: Tensor, turn: int, by_page: bool = True
) -> Tensor:
    """Denoise `(B, C, H, W)` in one of its eight orientations, or a volume's pages or its slices in turn."""
    if image.ndim == 4:
        flips, is_swapped = _TURNS[turn % len(_TURNS)]
        turned, level = (each.flip(flips).mT if is_swapped else each.flip(flips) for each in (image, sigma))
        is_even = level.shape[1:].numel() == 1  # other libraries' networks take one value an image
        result = denoise(turned.contiguous(), level.flatten() if is_even else level.contiguous())
        if not isinstance(result, Tensor) or result.shape != turned.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(f"denoiser was given shape {tuple(turned.shape)}, but returned {found}")
        return (result.mT if is_swapped else result).flip(flips).to(image.dtype)
    axis = 2 if by_page else 2 + turn % 3
    slices = image.movedim(axis, 1)
    planes, levels = slices.flatten(0, 1), sigma.movedim(axis, 1).expand(*slices.shape[:2], -1, -1, -1).flatten(0, 1)
    count = max(1, _PIXELS_AT_ONCE // planes.shape[1:].numel())
    parts = zip(planes.split(count), levels.split(count), strict=True)
    results = [denoise_turned(denoise, part, level, turn) for part, level in parts]
    return torch.cat(results).unflatten(0, slices.shape[:2]).movedim(1, axis)
