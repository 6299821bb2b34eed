"""`denoise`: an array, a tensor or a picture in, and the same kind out."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from torchpatch.io.picture import Picture
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.stripes import Direction
from torchpatch.pipeline.devices import resolve_device
from torchpatch.pipeline.layouts import as_tensor, split_image, split_picture
from torchpatch.pipeline.methods import TILE_SIZE, Method
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.preparation import prepare_stacks
from torchpatch.pipeline.settings import Report, Settings
from torchpatch.pipeline.stacks import denoise_stack
from torchpatch.progress import progress_bar

Image = TypeVar("Image", np.ndarray, Tensor, Picture)
Map: TypeAlias = np.ndarray | Tensor

_LABEL = "Denoising"


def denoise(
    image: Image,
    sigma: float | Sequence[float] | Map | None = None,
    *,
    method: Method = "auto",
    noise: str | NoiseModel | None = None,
    stripes: Direction | None = None,
    channel_axis: int | None = None,
    frames: int | None = None,
    strength: float = 1.0,
    psf: Map | None = None,
    mask: Map | None = None,
    fill: bool = True,
    nodata: float | None = None,
    dtype: DTypeLike | torch.dtype | None = None,
    tune: bool = False,
    device: torch.device | str | None = None,
    tile_size: int = TILE_SIZE,
    margin: int | None = None,
    progress: bool = True,
) -> Image:
    """Denoise an image, a stack or a batch of any size. The result carries no gradient: for that, use a Module.

    An array of `(H, W)` is grey. A last axis of 1, 3 or 4 is grey, RGB or RGBA, and alpha passes through. Any other
    leading axes are the pages of a stack, which share one noise model. A tensor is `(H, W)` or `(..., C, H, W)`, and
    each image of a batch stands alone. NaN and infinite pixels count as missing.

    Args:
        image: A NumPy array, a tensor or a `torchpatch.io.Picture`, of integers or floats.
        sigma: The standard deviation of white noise, in the image's own units (25, say, for 8 bits): a number, one
            value a page, or a map. By default the noise is modelled from the image, as by `Blind`.
        method: `"nlm"`, `"wdm-nlm"`, `"adaptive-nlm"`, `"awf"`, `"cawf"`, `"rcr"`, `"cascade"`, `"cascade-net"` or
            `"wiener-net"`. `"auto"` is the best of the release, and is free to improve. Today it is `"wiener-net"`,
            `Deblur` if there is a blur, or `"cawf"` if over a tenth of the pixels are missing. It may also be any
            Module or function of `(noisy, sigma)`.
            One that is not a `Denoiser` is given tiles of `(1, C, H, W)`, scaled to about 0 to 1.
        noise: What is known of the noise. `"rician"` is that of an MRI magnitude, where `sigma` is the level of the
            complex parts. `"speckle-intensity"` and `"speckle-amplitude"` are those of radar and ultrasound. These
            three return the signal without the noise's bias. A `NoiseModel` takes the place of the estimate: it holds
            one entry, or one for each image of a batch or page of a stack.
        stripes: `"columns"`, `"rows"` or `"both"`: also removes the offsets that are shared along them.
        channel_axis: The axis of the channels, if it is not the usual one. There may be any number of them.
        frames: How many pages of a stack a search may span. 1 is page by page, which is the default for every method
            but `"auto"`. The search follows the file's Z or T axis, and never crosses channels or positions.
        strength: Scales the noise level. Above 1 smooths more, and below 1 keeps more grain.
        psf: A point-spread function to deblur by, such as `disc_psf(4)`: `(h, w)`, `(C, h, w)` for one a channel,
            `(N, 1 or C, h, w)` for one a page, or `(d, h, w)` for a volume. With that, a tensor's third axis from the
            end is its depth, if it is longer than 4. `"auto"` prepares a measured PSF that needs it, and warns.
        mask: True where a pixel is valid: `(H, W)`, or the image's shape. The others are filled in.
        fill: Whether to fill in missing pixels. If not, they come back as they are.
        nodata: A value that marks pixels that are not data. They come back unchanged, and affect no other pixel.
        dtype: The type of the result, in the image's own units. By default it is the image's.
        tune: Whether to fit the method's settings to this image first, with `tune`.
        device: Where to compute, one tile at a time. By default, where the image is, unless `method` is a Module on a
            GPU. `"auto"` takes a GPU if there is one. If it runs out of memory, the tiles shrink and then the CPU takes
            over, with a warning.
        tile_size: The side of a tile, roughly, without its margin. Lower it to save memory. The default method
            takes a single page in tiles that are a third wider.
        margin: How many pixels around a tile the method must see. By default it is the method's `reach`, or 64 for a
            network that declares none.
        progress: Whether long work shows a progress bar on a terminal.

    Returns:
        The image's kind, shape and device, in `dtype`. Integers are rounded and clamped.

    Example:
        >>> import numpy as np, torchpatch as tp
        >>> photo = np.random.default_rng(0).normal(128, 20, (48, 64, 3)).astype(np.uint8)
        >>> clean = tp.denoise(photo, 20, method="nlm")
        >>> clean.shape, clean.dtype.name, bool(clean.std() < 5)
        ((48, 64, 3), 'uint8', True)
    """
    kernel = None if psf is None else as_tensor(psf, "psf").float()
    where = resolve_device(device, image)
    settings = Settings(
        method,
        strength,
        kernel,
        tune,
        where,
        tile_size,
        margin,
        nodata,
        fill,
        as_result_dtype(dtype),
        frames,
        noise,
        stripes,
    )
    split = split_image(image, sigma, mask, channel_axis, settings)
    _denoise_stacks(split.stacks, settings, _LABEL if progress else None)
    return split.result()


def denoise_picture(
    picture: Picture,
    sigma: Any,
    mask: Any,
    settings: Settings,
    *,
    with_error: bool = False,
    in_place: bool = False,
    label: str | None = _LABEL,
    advance: Callable[[int], None] | None = None,
) -> tuple[Picture, list[Report], Sequence[np.ndarray]]:
    """Return the denoised picture, a report on each stack in it, and each page's error map if `with_error`.

    A caller with a progress bar of its own gives `advance`, which is told the area of each tile that is done.
    One that has no more use for the picture gives `in_place`, so that a stack is not held twice.
    """
    split = split_picture(picture, sigma, mask, settings, with_error=with_error, in_place=in_place)
    reports = _denoise_stacks(split.stacks, settings, label, advance)
    return split.result(), reports, split.errors


def as_result_dtype(dtype: DTypeLike | torch.dtype | None) -> torch.dtype | None:
    try:
        known = dtype if dtype is None or isinstance(dtype, torch.dtype) else getattr(torch, np.dtype(dtype).name)
    except (TypeError, AttributeError):
        known = torch.bool
    if known is not None and (known == torch.bool or known.is_complex):
        raise TypeError(f"dtype must be a type of integers or floats, such as 'float32', got {dtype!r:.60}")
    return known


def _denoise_stacks(
    stacks: list[list[NoisyPage]], settings: Settings, label: str | None, advance: Callable[[int], None] | None = None
) -> list[Report]:
    total = sum(page.area for stack in stacks for page in stack)
    with progress_bar(label or "", total, enabled=label is not None) as own:
        return [denoise_stack(each, advance or own) for each in prepare_stacks(stacks, settings)]
