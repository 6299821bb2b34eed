"""`denoise`: an array, a tensor or a picture in, and the same kind out."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from torchpatch.checks import as_map, check_size
from torchpatch.io import scratch
from torchpatch.io.picture import Picture, check_array, has_channel_axis
from torchpatch.pipeline.devices import resolve_device
from torchpatch.pipeline.methods import TILE_SIZE, Method
from torchpatch.pipeline.pages import NoisyPage, converted, exact_dtype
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
            `"wiener-net"`. `"auto"` is the best of the release, and is free to improve. Today it is `"wiener-net"`, or
            `"cawf"` if there is a blur or over a tenth of the pixels are missing. It may also be any Module or function
            of `(noisy, sigma)`. One that is not a `Denoiser` is given tiles of `(1, C, H, W)`, scaled to about 0 to 1.
        channel_axis: The axis of the channels, if it is not the usual one. There may be any number of them.
        frames: How many pages of a stack a search may span. 1 is page by page, which is the default for every method
            but `"auto"`. The search follows the file's Z or T axis, and never crosses channels or positions.
        strength: Scales the noise level. Above 1 smooths more, and below 1 keeps more grain.
        psf: A 2-D point-spread function to deblur by, such as `gaussian_psf(1.0)`.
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
    kernel = None if psf is None else _as_tensor(psf, "psf").float()
    where = resolve_device(device, image)
    settings = Settings(
        method, strength, kernel, tune, where, tile_size, margin, nodata, fill, as_result_dtype(dtype), frames
    )
    label = _LABEL if progress else None
    if isinstance(image, Picture):
        if channel_axis is not None:
            raise ValueError(f"channel_axis must be None for a Picture, which knows its channels, got {channel_axis!r}")
        return denoise_picture(image, sigma, mask, settings, label=label)[0]
    if isinstance(image, np.ndarray):
        return _denoise_array(image, sigma, mask, channel_axis, settings, label)
    if isinstance(image, Tensor):
        return _denoise_tensor(image.detach(), sigma, mask, channel_axis, settings, label)
    raise TypeError(
        f"image must be a NumPy array, a tensor or a Picture, got {type(image).__name__}: "
        "use numpy.asarray, or torchpatch.io.read_image for a file"
    )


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
) -> tuple[Picture, list[Report], list[np.ndarray]]:
    """Return the denoised picture, a report on each stack in it, and each page's error map if `with_error`.

    A caller with a progress bar of its own gives `advance`, which is told the area of each tile that is done.
    One that has no more use for the picture gives `in_place`, so that a stack is not held twice.
    """
    sigma, mask = _optional_tensor(sigma, "sigma"), _optional_tensor(mask, "mask")
    in_place = in_place and settings.dtype is None and len(picture._pages) > 1
    colours = [
        page.colour if in_place and _can_share(page.colour) else scratch.stow(_result_for(page.colour, settings))
        for page in picture._pages
    ]
    errors = [np.zeros(colour.shape, np.float32) for colour in colours if with_error]
    stacks, shape = defaultdict(list), picture._stack_shape
    for number, (page, colour) in enumerate(zip(picture._pages, colours, strict=True)):
        layout = _Layout((len(colours), *colour.shape[:2]), None)
        pixels, result = (_as_tensor(array, "image").movedim(-1, 0) for array in (page.colour, colour))
        error = torch.from_numpy(errors[number]).movedim(-1, 0) if with_error else None
        noisy_page = layout.page(number, pixels, result, sigma, mask)
        footprint = None if page.valid is None else _as_tensor(page.valid, "mask")[None].bool()
        nodata = () if page.nodata is None else (page.nodata,)
        noisy_page = replace(noisy_page, error=error, footprint=footprint, nodata=nodata, is_mosaic=page.is_mosaic)
        position = page.position or _unlabelled(np.unravel_index(number, shape) if len(shape) > 1 else ())
        noisy_page = replace(noisy_page, position=position, spacing=page.spacing or {})
        stacks[colour.shape, page.colour.dtype, page.series].append(noisy_page)
    reports = _denoise_stacks(list(stacks.values()), settings, label, advance)
    colours = [_like(new, old.colour, settings) for new, old in zip(colours, picture._pages, strict=True)]
    return picture._with_colours(colours, retyped=settings.dtype is not None), reports, errors


def as_result_dtype(dtype: DTypeLike | torch.dtype | None) -> torch.dtype | None:
    try:
        known = dtype if dtype is None or isinstance(dtype, torch.dtype) else getattr(torch, np.dtype(dtype).name)
    except (TypeError, AttributeError):
        known = torch.bool
    if known is not None and (known == torch.bool or known.is_complex):
        raise TypeError(f"dtype must be a type of integers or floats, such as 'float32', got {dtype!r:.60}")
    return known


def _denoise_array(
    image: np.ndarray, sigma: Any, mask: Any, channel_axis: int | None, settings: Settings, label: str | None
) -> np.ndarray:
    if image.ndim > 2 and len(image) == 0:
        return image.astype(image.dtype if settings.dtype is None else _numpy_dtype(settings.dtype))
    check_array(image)
    if channel_axis in (-1, image.ndim - 1) and image.shape[-1] == 4 and np.ptp(image[..., 3]) > 0:
        warnings.warn(
            "the fourth channel is taken for alpha, and is not denoised: to denoise four, move them to another axis",
            stacklevel=3,
        )
    if channel_axis is None and has_channel_axis(image.shape):
        channel_axis = -1
    elif channel_axis is None and image.ndim > 2 and image.shape[-1] <= 16 < image.shape[-3]:
        warnings.warn(
            f"image has shape {image.shape}, which is read as pages that are {image.shape[-1]} pixels wide: "
            "if the last axis holds channels, pass channel_axis=-1",
            stacklevel=3,
        )
    if mask is None and np.ma.is_masked(image):
        mask = ~np.ma.getmaskarray(image)
    has_alpha = channel_axis in (-1, image.ndim - 1) and image.shape[-1] == 4
    result = _result_for(image, settings)
    tensors = _as_tensor(image, "image"), torch.from_numpy(result)
    pages = _Layout(image.shape, channel_axis).pages(*tensors, sigma, mask, colours=3 if has_alpha else None)
    _denoise_stacks([pages], settings, label)
    return _like(result, image, settings)


def _denoise_tensor(
    image: Tensor, sigma: Any, mask: Any, channel_axis: int | None, settings: Settings, label: str | None
) -> Tensor:
    if image.dtype == torch.bool or image.is_complex():
        raise TypeError(f"an image must hold integers or floats, got {image.dtype}")
    if image.ndim < 2 or 0 in image.shape[-3:]:
        raise ValueError(f"an image must have rows and columns of pixels, got shape {tuple(image.shape)}")
    if (settings.frames or 1) > 1:
        raise ValueError(
            f"frames must be 1 for a tensor, whose images stand alone, got {settings.frames}: "
            "pass a NumPy array, or call a Module on (B, C, D, H, W)"
        )
    layout = _Layout(tuple(image.shape), -3 if channel_axis is None and image.ndim > 2 else channel_axis)
    result = converted(image, settings.dtype or image.dtype)
    _denoise_stacks([[page] for page in layout.pages(image, result, sigma, mask)], settings, label)
    return result


def _denoise_stacks(
    stacks: list[list[NoisyPage]], settings: Settings, label: str | None, advance: Callable[[int], None] | None = None
) -> list[Report]:
    total = sum(page.area for stack in stacks for page in stack)
    with progress_bar(label or "", total, enabled=label is not None) as own:
        return [report for stack in stacks for report in denoise_stack(stack, settings, advance or own)]


@dataclass(frozen=True)
class _Layout:
    """Which axes of an image are its pages, channels, rows and columns."""

    shape: tuple[int, ...]
    channel_axis: int | None

    def __post_init__(self) -> None:
        if self.channel_axis is not None:
            if len(self.shape) < 3:
                raise ValueError(f"channel_axis must be None for an image of two axes, got {self.channel_axis!r}")
            check_size("channel_axis", self.channel_axis, least=-len(self.shape), most=len(self.shape) - 1)

    def pages(
        self, image: Tensor, result: Tensor, sigma: Any, mask: Any, colours: int | None = None
    ) -> list[NoisyPage]:
        """Split an image and its result into pages of their first `colours` channels."""
        sigma, mask = _optional_tensor(sigma, "sigma"), _optional_tensor(mask, "mask")
        image, result = (self._arrange(each)[..., :colours, :, :] for each in (image, result))
        indices = enumerate(np.ndindex(tuple(image.shape[:-3])))
        return [
            replace(self.page(number, image[index], result[index], sigma, mask), position=_unlabelled(index))
            for number, index in indices
        ]

    def page(self, number: int, pixels: Tensor, result: Tensor, sigma: Tensor | None, mask: Tensor | None) -> NoisyPage:
        """Give a page its part of the whole image's sigma and mask."""
        if sigma is not None:
            like = torch.empty((), dtype=exact_dtype(pixels.dtype)).expand(1, *pixels.shape)
            part = self._part(sigma, "sigma", number)[None, : len(pixels)].cpu()  # where its values can be checked
            sigma = as_map(part, like, "sigma")[0].to(pixels.device)
        if mask is not None:
            mask = self._part(mask, "mask", number)[: len(pixels)].to(pixels.device, torch.bool)
        return NoisyPage(pixels, result, sigma, mask)

    def _arrange(self, values: Tensor) -> Tensor:
        """View a tensor with as many axes as the image as `(..., C, H, W)`."""
        return values.unsqueeze(-3) if self.channel_axis is None else values.movedim(self.channel_axis, -3)

    def _part(self, values: Tensor, name: str, number: int) -> Tensor:
        *leading, _, height, width = self._arrange(torch.empty(()).expand(self.shape)).shape
        if name == "sigma" and values.ndim == 1 and leading and len(values) == math.prod(leading):
            return values[number].view(1, 1, 1)
        if values.shape == (height, width):
            return values[None]
        shape = (1,) * (len(self.shape) - values.ndim) + tuple(values.shape)
        fits = len(shape) == len(self.shape) and all(a in (1, b) for a, b in zip(shape, self.shape, strict=True))
        if not fits or (name == "mask" and values.ndim < 2):
            forms = "hold one value a page, " if name == "sigma" else ""
            raise ValueError(
                f"{name} must {forms}have the shape ({height}, {width}) or broadcast to {self.shape}, "
                f"got shape {tuple(values.shape)}"
            )
        return self._arrange(values.reshape(shape)).expand(*leading, -1, -1, -1)[np.unravel_index(number, leading)]


def _unlabelled(index: Sequence[Any]) -> dict[str, int]:
    """A page's position on axes whose meaning is not known."""
    return {f"Q{axis}": int(place) for axis, place in enumerate(index)}


def _result_for(array: np.ndarray, settings: Settings) -> np.ndarray:
    """A copy of an array in the result's type, for the tiles to overwrite."""
    if settings.dtype is None:
        return _native_copy(array)
    _numpy_dtype(settings.dtype)
    return converted(_as_tensor(array, "image"), settings.dtype).numpy()


def _like(result: np.ndarray, array: np.ndarray, settings: Settings) -> np.ndarray:
    """Give a result the input's byte order, unless a type was asked for."""
    return result.astype(array.dtype, copy=False) if settings.dtype is None else result


def _numpy_dtype(dtype: torch.dtype) -> np.dtype:
    try:
        return torch.empty(0, dtype=dtype, device="cpu").numpy().dtype
    except TypeError:
        raise TypeError(f"dtype must be one that NumPy has, since the image is no tensor, got {dtype}") from None


def _native_copy(array: np.ndarray) -> np.ndarray:
    return np.array(array, array.dtype.newbyteorder("="), order="C")


def _optional_tensor(values: Any, name: str) -> Tensor | None:
    return None if values is None else _as_tensor(values, name)


def _as_tensor(values: Any, name: str) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach()
    array = np.asarray(values)
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, got {values!r:.60}")
    return torch.from_numpy(array if _can_share(array) else _native_copy(array))


def _can_share(array: np.ndarray) -> bool:
    """torch cannot follow an array that is flipped, read-only or byte-swapped."""
    forwards = all(step >= 0 and step % array.itemsize == 0 for step in array.strides)
    return forwards and array.dtype.isnative and array.flags.writeable
