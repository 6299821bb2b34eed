"""How an array, a tensor or a picture is cut into stacks of pages, and how its result is put together."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.checks import as_map, check_size
from torchpatch.io import scratch
from torchpatch.io.picture import Picture, check_array, has_channel_axis, one_by_one
from torchpatch.pipeline.messages import warn
from torchpatch.pipeline.pages import NoisyPage, converted, exact_dtype
from torchpatch.pipeline.psfs import makes_volumes
from torchpatch.pipeline.settings import Settings


class Split(NamedTuple):
    stacks: list[list[NoisyPage]]
    result: Callable[[], Any]
    """Returns the image's own kind, once the pages' results have been written."""
    errors: Sequence[np.ndarray] = ()


def split_image(image: Any, sigma: Any, mask: Any, channel_axis: int | None, settings: Settings) -> Split:
    if isinstance(image, Picture):
        if channel_axis is not None:
            raise ValueError(f"channel_axis must be None for a Picture, which knows its channels, got {channel_axis!r}")
        return split_picture(image, sigma, mask, settings)
    if isinstance(image, np.ndarray):
        return _split_array(image, sigma, mask, channel_axis, settings)
    if isinstance(image, Tensor):
        return _split_tensor(image.detach(), sigma, mask, channel_axis, settings)
    raise TypeError(
        f"image must be a NumPy array, a tensor or a Picture, got {type(image).__name__}: "
        "use numpy.asarray, or torchpatch.io.read_image for a file"
    )


def split_picture(
    picture: Picture, sigma: Any, mask: Any, settings: Settings, *, with_error: bool = False, in_place: bool = False
) -> Split:
    sigma, mask = _optional_tensor(sigma, "sigma"), _optional_tensor(mask, "mask")
    in_place = in_place and settings.dtype is None and len(picture.page_records) > 1
    sources = [
        page.colour if _can_share(page.colour) else scratch.stow(_native_copy(page.colour))
        for page in one_by_one(picture.page_records)
    ]
    colours = [source if in_place else scratch.stow(_result_for(source, settings)) for source in sources]
    errors = [scratch.stow(np.zeros(colour.shape, np.float32)) for colour in colours if with_error]
    stacks, shape = defaultdict(list), picture.stack_shape
    for number, (page, colour) in enumerate(zip(picture.page_records, colours, strict=True)):
        layout = _Layout((len(colours), *colour.shape[:2]), None)
        pixels, result = (as_tensor(array, "image").movedim(-1, 0) for array in (sources[number], colour))
        error = torch.from_numpy(errors[number]).movedim(-1, 0) if with_error else None
        noisy_page = layout.page(number, pixels, result, sigma, mask)
        footprint = None if page.valid is None else as_tensor(page.valid, "mask")[None].bool()
        nodata = () if page.nodata is None else (page.nodata,)
        noisy_page = replace(noisy_page, error=error, footprint=footprint, nodata=nodata, is_mosaic=page.is_mosaic)
        position = page.position or _unlabelled(np.unravel_index(number, shape) if len(shape) > 1 else ())
        noisy_page = replace(noisy_page, position=position, spacing=page.spacing or {})
        stacks[colour.shape, page.colour.dtype, page.series].append(noisy_page)

    def joined() -> Picture:
        stored = [_like(new, old.colour, settings) for new, old in zip(colours, picture.page_records, strict=True)]
        return picture.with_colours(stored, retyped=settings.dtype is not None)

    return Split(list(stacks.values()), joined, errors)


def _split_array(image: np.ndarray, sigma: Any, mask: Any, channel_axis: int | None, settings: Settings) -> Split:
    if image.ndim > 2 and len(image) == 0:
        return Split([], lambda: image.astype(image.dtype if settings.dtype is None else _numpy_dtype(settings.dtype)))
    check_array(image)
    if channel_axis in (-1, image.ndim - 1) and image.shape[-1] == 4 and np.ptp(image[..., 3]) > 0:
        warn("the fourth channel is taken for alpha, and is not denoised: to denoise four, move them to another axis")
    if channel_axis is None and has_channel_axis(image.shape):
        channel_axis = -1
    elif channel_axis is None and image.ndim > 2 and image.shape[-1] <= 16 < image.shape[-3]:
        warn(
            f"image has shape {image.shape}, which is read as pages that are {image.shape[-1]} pixels wide: "
            "if the last axis holds channels, pass channel_axis=-1"
        )
    if mask is None and np.ma.is_masked(image):
        mask = ~np.ma.getmaskarray(image)
    has_alpha = channel_axis in (-1, image.ndim - 1) and image.shape[-1] == 4
    result = _result_for(image, settings)
    tensors = as_tensor(image, "image"), torch.from_numpy(result)
    pages = _Layout(image.shape, channel_axis).pages(*tensors, sigma, mask, colours=3 if has_alpha else None)
    return Split([pages], lambda: _like(result, image, settings))


def _split_tensor(image: Tensor, sigma: Any, mask: Any, channel_axis: int | None, settings: Settings) -> Split:
    if image.dtype == torch.bool or image.is_complex():
        raise TypeError(f"an image must hold integers or floats, got {image.dtype}")
    if image.ndim < 2 or 0 in image.shape[-3:]:
        raise ValueError(f"an image must have rows and columns of pixels, got shape {tuple(image.shape)}")
    if channel_axis is None and makes_volumes(image, settings.psf):
        result, depth = converted(image, settings.dtype or image.dtype), image.shape[-3]
        pages = _Layout(tuple(image.shape), None).pages(image, result, sigma, mask)
        return Split([pages[start : start + depth] for start in range(0, len(pages), depth)], lambda: result)
    if (settings.frames or 1) > 1:
        raise ValueError(
            f"frames must be 1 for a tensor, whose images stand alone, got {settings.frames}: "
            "pass a NumPy array, or call a Module on (B, C, D, H, W)"
        )
    layout = _Layout(tuple(image.shape), -3 if channel_axis is None and image.ndim > 2 else channel_axis)
    result = converted(image, settings.dtype or image.dtype)
    return Split([[page] for page in layout.pages(image, result, sigma, mask)], lambda: result)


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
    return converted(as_tensor(array, "image"), settings.dtype).numpy()


def _like(result: np.ndarray, array: np.ndarray, settings: Settings) -> np.ndarray:
    """Give a result the input's byte order, unless a type was asked for."""
    return result if settings.dtype is not None or array.dtype.isnative else scratch.stow(result.astype(array.dtype))


def _numpy_dtype(dtype: torch.dtype) -> np.dtype:
    try:
        return torch.empty(0, dtype=dtype, device="cpu").numpy().dtype
    except TypeError:
        raise TypeError(f"dtype must be one that NumPy has, since the image is no tensor, got {dtype}") from None


def _native_copy(array: np.ndarray) -> np.ndarray:
    return np.array(array, array.dtype.newbyteorder("="), order="C")


def _optional_tensor(values: Any, name: str) -> Tensor | None:
    return None if values is None else as_tensor(values, name)


def as_tensor(values: Any, name: str) -> Tensor:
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
