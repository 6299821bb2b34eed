"""`denoise`: an array, a tensor or a picture in, and the same kind out."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpatch.checks import as_map, check_size
from torchpatch.io.picture import Picture, check_array, has_channel_axis
from torchpatch.methods import TILE_SIZE
from torchpatch.progress import progress_bar
from torchpatch.stacks import NoisyPage, Outcome, Settings, denoise_stack, exact_dtype

Image = TypeVar("Image", np.ndarray, Tensor, Picture)
Map: TypeAlias = np.ndarray | Tensor


def denoise(
    image: Image,
    sigma: float | Sequence[float] | Map | None = None,
    *,
    method: str = "auto",
    channel_axis: int | None = None,
    strength: float = 1.0,
    psf: Map | None = None,
    mask: Map | None = None,
    tune: bool = False,
    device: torch.device | str | None = None,
    tile_size: int = TILE_SIZE,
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
        method: `"nlm"`, `"wdm-nlm"`, `"adaptive-nlm"`, `"awf"`, `"cawf"`, `"rcr"`, `"cascade"` or `"cascade-net"`.
            `"auto"` is the best of the release, and is free to improve. Today it is `"cascade-net"`, or `"cawf"` if
            there is a blur or a missing pixel.
        channel_axis: The axis of the channels, if it is not the usual one. There may be any number of them.
        strength: Scales the noise level. Above 1 smooths more, and below 1 keeps more grain.
        psf: A 2-D point-spread function to deblur by, such as `gaussian_psf(1.0)`.
        mask: True where a pixel is valid: `(H, W)`, or the image's shape. The others are filled in.
        tune: Whether to fit the method's settings to this image first, with `tune`.
        device: Where to compute, one tile at a time. By default, where the image is.
        tile_size: The longest side of a tile, without its margin. Lower it to save memory.
        progress: Whether long work shows a progress bar on a terminal.

    Returns:
        The image's type, dtype, shape and device. Integers are rounded and clamped.

    Example:
        >>> import numpy as np, torchpatch as tp
        >>> photo = np.random.default_rng(0).normal(128, 20, (48, 64, 3)).astype(np.uint8)
        >>> clean = tp.denoise(photo, 20, method="nlm")
        >>> clean.shape, clean.dtype.name, bool(clean.std() < 5)
        ((48, 64, 3), 'uint8', True)
    """
    kernel = None if psf is None else _as_tensor(psf, "psf").float()
    where = None if device is None else torch.device(device)
    settings = Settings(method, strength, kernel, tune, device=where, tile_size=tile_size)
    if isinstance(image, Picture):
        if channel_axis is not None:
            raise ValueError(f"channel_axis must be None for a Picture, which knows its channels, got {channel_axis!r}")
        return denoise_picture(image, sigma, mask, settings, progress=progress)[0]
    if isinstance(image, np.ndarray):
        return _denoise_array(image, sigma, mask, channel_axis, settings, progress)
    if isinstance(image, Tensor):
        return _denoise_tensor(image.detach(), sigma, mask, channel_axis, settings, progress)
    raise TypeError(
        f"image must be a NumPy array, a tensor or a Picture, got {type(image).__name__}: "
        "use numpy.asarray, or torchpatch.io.read_image for a file"
    )


def denoise_picture(
    picture: Picture, sigma: Any, mask: Any, settings: Settings, *, label: str = "Denoising", progress: bool = True
) -> tuple[Picture, list[Outcome], list[np.ndarray]]:
    """Return the denoised picture, an account of each stack in it, and any `(H, W, C)` error maps."""
    stacks = defaultdict(list)
    pages = []
    for index, page in enumerate(picture._pages):
        stacks[page.colour.shape, page.colour.dtype, page.series].append(index)
        height, width, _ = page.colour.shape
        layout = _Layout((len(picture._pages), height, width), None)
        maps = (layout.page_of(values, name, index) for values, name in ((sigma, "sigma"), (mask, "mask")))
        pages.append(_noisy_page(_as_tensor(page.colour, "image").movedim(-1, 0), *maps))
    outcomes = []
    results: dict[int, Tensor] = {}
    errors: dict[int, Tensor] = {}
    with progress_bar(label, sum(page.area for page in pages), enabled=progress) as advance:
        for indices in stacks.values():
            outcomes.append(outcome := denoise_stack([pages[index] for index in indices], settings, advance))
            results.update(zip(indices, outcome.pages, strict=True))
            errors.update(zip(indices, outcome.errors, strict=False))
    colours = [
        results[index].movedim(0, -1).numpy().astype(page.colour.dtype, copy=False)
        for index, page in enumerate(picture._pages)
    ]
    return picture._with_colours(colours), outcomes, [errors[index].movedim(0, -1).numpy() for index in sorted(errors)]


@dataclass(frozen=True)
class _Layout:
    """Which axes of an image are its pages, channels, rows and columns."""

    shape: tuple[int, ...]
    channel_axis: int | None

    def arrange(self, values: Tensor) -> Tensor:
        """View a tensor with as many axes as the image as `(..., C, H, W)`."""
        return values.unsqueeze(-3) if self.channel_axis is None else values.movedim(self.channel_axis, -3)

    @property
    def arranged_shape(self) -> tuple[int, ...]:
        return tuple(self.arrange(torch.empty(self.shape, device="meta")).shape)

    @property
    def page_indices(self) -> list[tuple[int, ...]]:
        return list(np.ndindex(self.arranged_shape[:-3]))

    def page_of(self, values: Any, name: str, number: int) -> Tensor | None:
        """Return one page's part of a sigma or a mask, which broadcasts to `(C, H, W)`."""
        if values is None:
            return None
        given = _as_tensor(values, name)
        *leading, _, height, width = self.arranged_shape
        if name == "sigma" and given.ndim == 1 and leading and len(given) == np.prod(leading):
            return given[number].view(1, 1, 1)
        if given.shape == (height, width):
            return given[None]
        shape = (1,) * (len(self.shape) - given.ndim) + tuple(given.shape)
        fits = len(shape) == len(self.shape) and all(a in (1, b) for a, b in zip(shape, self.shape, strict=True))
        if not fits or (name == "mask" and given.ndim < 2):
            forms = "hold one value a page, " if name == "sigma" else ""
            raise ValueError(
                f"{name} must {forms}have the shape ({height}, {width}) or broadcast to {self.shape}, "
                f"got shape {tuple(given.shape)}"
            )
        return self.arrange(given.reshape(shape)).expand(*leading, -1, -1, -1)[np.unravel_index(number, leading)]

    def pages(self, image: Tensor, sigma: Any, mask: Any, *, colours: int | None = None) -> list[NoisyPage]:
        """Split an image into pages of its first `colours` channels."""
        pages = []
        for number, index in enumerate(self.page_indices):
            parts = self.arrange(image)[index], self.page_of(sigma, "sigma", number), self.page_of(mask, "mask", number)
            pages.append(_noisy_page(*(None if part is None else part[:colours] for part in parts)))
        return pages


def _noisy_page(pixels: Any, sigma: Tensor | None, mask: Tensor | None) -> NoisyPage:
    if sigma is not None:
        like = torch.empty((), dtype=exact_dtype(pixels.dtype)).expand(1, *pixels.shape)
        sigma = as_map(sigma.cpu()[None], like, "sigma")[0].to(pixels.device)  # values are checked only on the CPU
    return NoisyPage(pixels, sigma, None if mask is None else mask.to(pixels.device, torch.bool))


def _as_tensor(values: Any, name: str) -> Tensor:
    """Share an array's memory, unless it is flipped, read-only or byte-swapped, which torch cannot follow."""
    if isinstance(values, Tensor):
        return values.detach()
    array = np.asarray(values)
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, got {values!r:.60}")
    if not (array.dtype.isnative and array.flags.writeable and all(step >= 0 for step in array.strides)):
        array = np.array(array, array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def _check_channel_axis(channel_axis: int, ndim: int) -> None:
    if ndim < 3:
        raise ValueError(f"channel_axis must be None for an image with {ndim} axes, got {channel_axis!r}")
    check_size("channel_axis", channel_axis, least=-ndim, most=ndim - 1)


def _denoise_array(
    image: np.ndarray, sigma: Any, mask: Any, channel_axis: int | None, settings: Settings, progress: bool
) -> np.ndarray:
    if image.ndim > 2 and len(image) == 0:
        return image.copy()
    check_array(image)
    if channel_axis is not None:
        _check_channel_axis(channel_axis, image.ndim)
    elif has_channel_axis(image.shape):
        channel_axis = -1
    elif image.ndim > 2 and image.shape[-1] <= 16 < image.shape[-3]:
        warnings.warn(
            f"image has shape {image.shape}, which is read as pages that are {image.shape[-1]} pixels wide: "
            "if the last axis holds channels, pass channel_axis=-1",
            stacklevel=3,
        )
    if mask is None and np.ma.is_masked(image):
        mask = ~np.ma.getmaskarray(image)
    has_alpha = channel_axis in (-1, image.ndim - 1) and image.shape[-1] == 4
    layout = _Layout(image.shape, channel_axis)
    result = np.array(image, image.dtype.newbyteorder("="), order="C")
    pages = layout.pages(torch.from_numpy(result), sigma, mask, colours=3 if has_alpha else None)
    _denoise_in_place([pages], settings, progress)
    return result.astype(image.dtype, copy=False)


def _denoise_tensor(
    image: Tensor, sigma: Any, mask: Any, channel_axis: int | None, settings: Settings, progress: bool
) -> Tensor:
    if image.dtype == torch.bool or image.is_complex():
        raise TypeError(f"an image must hold integers or floats, got {image.dtype}")
    if image.ndim < 2 or 0 in image.shape[-3:]:
        raise ValueError(f"an image must have rows and columns of pixels, got shape {tuple(image.shape)}")
    if channel_axis is not None:
        _check_channel_axis(channel_axis, image.ndim)
    elif image.ndim > 2:
        channel_axis = -3
    result = image.clone(memory_format=torch.contiguous_format)
    pages = _Layout(tuple(image.shape), channel_axis).pages(result, sigma, mask)
    _denoise_in_place([[page] for page in pages], settings, progress)
    return result


def _denoise_in_place(stacks: list[list[NoisyPage]], settings: Settings, progress: bool) -> None:
    with progress_bar("Denoising", sum(page.area for stack in stacks for page in stack), enabled=progress) as advance:
        for stack in stacks:
            for page, result in zip(stack, denoise_stack(stack, settings, advance).pages, strict=True):
                page.pixels.copy_(result)
