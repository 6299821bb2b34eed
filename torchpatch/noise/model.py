"""A model of real noise: a level by brightness, channel, place and page, a spectrum, and bounds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.checks import as_batch, full_precision, is_inspectable
from torchpatch.noise.curve import NoiseCurve
from torchpatch.noise.estimate.channel import FREQUENCIES, KNOTS, MAP_SIDE
from torchpatch.noise.estimate.sources import MOST_BLOCKS, fit_pages
from torchpatch.noise.pages import page_factor
from torchpatch.noise.resampling import stretch
from torchpatch.noise.summary import summarise
from torchpatch.noise.whitening import REACH, apply_gain, colour_basis, turn
from torchpatch.torch_internals import default_collate_fn_map

_IN_IMAGE_UNITS = ("values", "sigmas", "limits", "lower", "upper")
_FLAGS = ("linked", "counted", "sure")
_LEAST_POWER = 1e-3  # `whiten` would amplify a frequency with no noise without limit


@dataclass(frozen=True, eq=False, repr=False)
class NoiseModel:
    """The noise of each image of a batch, as `Blind` sees it. `str(model)` sums it up in one line.

    The noise's standard deviation at a pixel is `sigmas` at the pixel's value, times `frame_factor` at its place, times
    `page_factor`. A model of one image suits a batch of any size. A `DataLoader` joins models along the batch's axis,
    `model[index]` picks some out, and `save` and `load` store one.

    Example:
        >>> import torch, torchpatch as tp
        >>> noisy = torch.poisson(torch.linspace(10, 400, 256).expand(1, 1, 256, 256))
        >>> model = tp.NoiseModel.estimate(noisy)
        >>> round(model.sigma_map(torch.full((1, 1, 1), 100.0)).item())
        10
    """

    values: Tensor
    """`(B, C, K)`: rising pixel values, in the image's units."""
    sigmas: Tensor
    """`(B, C, K)`: the noise's standard deviation at those values. Its square is linear between them. Where the
    estimate is unsure, this is a cautious level near `lower`."""
    spectrum: Tensor
    """`(B, C, 17, 17)`: the noise's relative power from 0 to 0.5 cycles a pixel, down and across. White is 1."""
    linked: Tensor
    """`(B,)`: whether red, green and blue share their noise, as after demosaicing. If so they have one curve, and
    the spectra are those of brightness, red - blue and green - magenta."""
    limits: Tensor | None = None
    """`(B, C, 2)`: the values at which the noise is clipped below and above, or infinity where it is not."""
    counted: Tensor | None = None
    """`(B, C)`: whether the values count single photons, with none at the first of `values`."""
    lower: Tensor | None = None
    """`(B, C, K)`: a lower bound on `sigmas`. The true level lies between the two bounds nine times in ten."""
    upper: Tensor | None = None
    """`(B, C, K)`: an upper bound on `sigmas`."""
    sure: Tensor | None = None
    """`(B, C)`: whether the bounds are close enough to act on, or leave no room for noise that matters."""
    frame_factor: Tensor | None = None
    """`(B, 1, h, w)`: a factor on `sigmas` that is stretched over the frame. `None` means that the noise is even."""
    page_factor: Tensor | None = None
    """`(B,)`: a factor on `sigmas` for each page of a stack whose pages share a curve and a spectrum."""

    @classmethod
    def estimate(cls, noisy: Tensor, *, pooled: bool = False) -> "NoiseModel":
        """Estimate the noise from a bounded sample of the images. The result carries no gradient.

        Args:
            noisy: `(B, C, H, W)` or `(C, H, W)`, floating point, in any units.
            pooled: Fit one model to the whole batch, such as the pages of a stack. It then suits a batch of any size.
        """
        batch = as_batch(noisy).detach()
        return cls._fit(batch, pooled and batch.shape[0] > 0, MOST_BLOCKS)

    def for_page(self, page: Tensor) -> "NoiseModel":
        """Adapt a pooled model to one page, `(C, H, W)` or `(1, C, H, W)`, of its stack.

        The result is this model if the page agrees with it, or this model with a `page_factor` if only the level
        differs. If the page surely has another curve or spectrum, it is the page's own model.
        """
        batch = as_batch(page, "page").detach()
        if len(batch) != 1 or len(self) != 1:
            raise ValueError(f"for_page takes one page and a model of one image, got {len(batch)} and {len(self)}")
        own, pooled = self._fit(batch, False, MOST_BLOCKS // 4), self.matched_to(batch)
        factor = page_factor(pooled.complete().parts(), own.complete().parts())
        if factor is None:
            return self.estimate(batch).to(self.values)
        return self if factor == 1 else replace(self, page_factor=factor * self.complete().parts()["page_factor"])

    @property
    def is_unsure(self) -> Tensor:
        """`(B,)`: whether the image leaves the level open, as a texture that looks like noise does."""
        return torch.zeros_like(self.linked) if self.sure is None else ~self.sure.all(1)

    @property
    def is_clean(self) -> Tensor:
        """`(B,)`: whether the image shows that it has no noise."""
        return ~self.is_unsure & ~self.sigmas.flatten(1).any(1)

    def sigma_map(self, image: Tensor) -> Tensor:
        """Return the noise's standard deviation at each pixel of a clean or denoised image, in the image's shape."""
        batch = as_batch(image, "image")
        model = self.matched_to(batch)
        sigma = model._curve.sigma(batch) * model.factor_map(*batch.shape[2:])
        return torch.where(model._has_noise, sigma, 0).reshape(image.shape).to(image.dtype)

    def factor_map(self, height: int, width: int) -> Tensor:
        """Return the product of both factors on a frame of this size, `(B, 1, height, width)`."""
        factor = self.sigmas.new_ones(self.linked.shape[0], 1, 1, 1)
        if self.page_factor is not None:
            factor = self.page_factor.view(-1, 1, 1, 1)
        if self.frame_factor is not None:
            factor = factor * stretch(self.frame_factor, (height, width))
        return factor.expand(-1, 1, height, width)

    def sample(self, image: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw noise as it would be on a clean image: `image + model.sample(image)` is a noisy one.

        Photon counts are drawn from Poisson's law, and other noise is Gaussian. It is clipped at `limits`.
        """
        batch = as_batch(image, "image")
        model = self.matched_to(batch)
        device = batch.device if generator is None else generator.device
        shape = (*batch.shape[:2], *(side + 2 * REACH for side in batch.shape[2:]))  # a mirrored border would repeat
        white = torch.randn(shape, generator=generator, dtype=batch.dtype, device=device).to(batch.device)
        with full_precision(batch):
            noise = model._filter(white, 1)[..., REACH:-REACH, REACH:-REACH] * model.sigma_map(batch)
        if model.counted is not None:
            black, photon = model.values[..., :1, None], model._photon
            is_counted = model.counted[..., None, None]
            light = torch.where(is_counted, (batch.detach() - black) / photon, 0).nan_to_num(0, 0, 0).clamp_min(0)
            counts = torch.poisson(light.to(device), generator).to(batch.device)
            noise = torch.where(is_counted, photon * (counts - light), noise)
        if model.limits is not None:
            noise = noise.clamp(
                *(limit - batch.nan_to_num(0, 0, 0) for limit in model.limits[..., None, None].unbind(2))
            )
        return noise.reshape(image.shape).to(image.dtype)

    def whiten(self, residual: Tensor, image: Tensor) -> Tensor:
        """Return a residual as white noise of variance 1, if it is this model's noise on a clean or denoised image.

        Gradients reach both arguments. A channel with no noise gives 0.
        """
        batch, clean = as_batch(residual, "residual"), as_batch(image, "image")
        if residual.shape != image.shape:
            raise ValueError(
                f"residual and image must have one shape, got {tuple(residual.shape)} and {tuple(image.shape)}"
            )
        model = self.matched_to(batch)
        sigma = model.sigma_map(clean)
        if model.counted is not None:  # their curve holds the 3/8 of the Anscombe transform, which is no noise
            variance = (sigma.square() - model.sigmas[..., :1, None].square()).maximum(_LEAST_POWER * model._photon**2)
            sigma = torch.where(model.counted[..., None, None], variance.sqrt(), sigma)
        with full_precision(batch):
            white = model._filter(torch.where(model._has_noise, batch / torch.where(sigma > 0, sigma, 1), 0), -1)
        return white.reshape(residual.shape).to(residual.dtype)

    def to(self, *arguments: Any, **options: Any) -> "NoiseModel":
        """Return the model on another device or in another floating-point dtype. It takes what `Tensor.to` takes."""
        like = self.values.to(*arguments, **options)
        if not like.is_floating_point():
            raise TypeError(f"a NoiseModel's dtype must be floating point, got {like.dtype}")
        return self._map(lambda part: part.to(like) if part.is_floating_point() else part.to(like.device))

    def pin_memory(self) -> "NoiseModel":
        return self._map(Tensor.pin_memory)

    def crop(self, rows: slice, columns: slice, size: Sequence[int]) -> "NoiseModel":
        """Return the model of `frame[..., rows, columns]`, where the frame's height and width are `size`."""
        if self.frame_factor is None:
            return self
        return replace(self, frame_factor=stretch(self.frame_factor, size, (rows, columns)))

    def scaled(self, scale: float) -> "NoiseModel":
        """Return the model of `scale * image`."""
        if not 0 < scale < math.inf:
            raise ValueError(f"scale must be finite and above 0, got {scale!r}")
        return replace(self, **{name: scale * part for name, part in self.parts().items() if name in _IN_IMAGE_UNITS})

    @classmethod
    def cat(cls, models: Sequence["NoiseModel"]) -> "NoiseModel":
        """Join models along the batch's axis."""
        if len(shapes := {tuple(model.values.shape[1:]) for model in models}) != 1:
            raise ValueError(f"models must have one number of channels and of knots, got {sorted(shapes)}")
        names = {name for model in models for name in model.parts()}
        whole = [model.complete().parts() for model in models]
        size = [max(parts["frame_factor"].shape[axis] for parts in whole) for axis in (2, 3)]
        whole = [parts | {"frame_factor": stretch(parts["frame_factor"], size)} for parts in whole]
        return cls(**{name: torch.cat([parts[name] for parts in whole]) for name in names})

    def parts(self) -> dict[str, Tensor]:
        """The fields that are set, by name."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: part for name, part in parts.items() if part is not None}

    def complete(self) -> "NoiseModel":
        """The same model with no field left at `None`."""
        ones = torch.ones_like(self.values[..., :1])
        defaults = {
            "limits": torch.cat([-math.inf * ones, math.inf * ones], -1),
            "counted": ones[..., 0] < 0,
            "lower": self.sigmas,
            "upper": self.sigmas,
            "sure": ones[..., 0] > 0,
            "frame_factor": ones[:, :1, None],
            "page_factor": ones[:, 0, 0],
        }
        return NoiseModel(**(defaults | self.parts()))

    def check(self) -> None:
        """Raise an error that names a field whose type, shape or values are not legal."""
        if not all(isinstance(part, Tensor) for part in (*self.parts().values(), self.values, self.linked)):
            raise TypeError("every field must be a tensor")
        if self.values.ndim != 3 or not self.values.is_floating_point() or not (self.values.diff() >= 0).all():
            raise ValueError("values must be floats of shape (B, C, K) that rise along K")
        spectrum = self.values.new_ones(*self.values.shape[:2], FREQUENCIES, FREQUENCIES)
        legal = NoiseModel(self.values, self.values, spectrum, self.values[:, 0, 0] > 0).complete().parts()
        for name, part in self.parts().items():
            shape = legal[name].shape[:2] + part.shape[-2:] if name == "frame_factor" else legal[name].shape
            if part.shape != shape or part.is_floating_point() != legal[name].is_floating_point():
                raise ValueError(f"{name} must be {legal[name].dtype} of shape {tuple(shape)}, got {tuple(part.shape)}")
            is_legal = ~part.isnan() if name == "limits" else part.isfinite()
            if name in ("spectrum", "frame_factor", "page_factor"):
                is_legal &= part > 0
            if not (is_legal & ((part >= 0) | (name in ("values", "limits")))).all():
                raise ValueError(f"{name} holds values that are not finite, or too low")

    def with_least_sigma(self, sigma: Tensor) -> "NoiseModel":
        levels = {name: part for name, part in self.parts().items() if name in ("sigmas", "upper")}
        return replace(self, **{name: part.clamp_min(sigma) for name, part in levels.items()})

    def shares_transform_with(self, other: "NoiseModel") -> bool:
        """Whether both make an image white in the same way, so that their pages stay in the same units."""
        names = ("values", "sigmas", "spectrum", "linked")
        return all(torch.equal(getattr(self, name), getattr(other, name)) for name in names)

    def matched_to(self, batch: Tensor) -> "NoiseModel":
        """This model with one entry for each image of `batch`, on its device and in its dtype."""
        if self.linked.shape[0] not in (batch.shape[0], 1) or self.values.shape[1] != batch.shape[1]:
            raise ValueError(
                f"model describes {len(self)} image(s) of {self.values.shape[1]} channel(s), "
                f"but the batch has shape {tuple(batch.shape)}"
            )
        return self.to(batch)._map(lambda part: part.expand(batch.shape[0], *part.shape[1:]))

    def __len__(self) -> int:
        return len(self.linked)

    def __getitem__(self, index: int | slice | Tensor) -> "NoiseModel":
        chosen = torch.arange(len(self), device=self.linked.device)[index].reshape(-1)
        return self._map(lambda part: part[chosen])

    def __str__(self) -> str:
        return " | ".join(summarise(self[index].complete().parts()) for index in range(len(self))) or "no images"

    def __repr__(self) -> str:
        return f"NoiseModel({self})"

    @classmethod
    def _fit(cls, batch: Tensor, pooled: bool, most_blocks: int) -> "NoiseModel":
        with full_precision(batch):
            parts = dict(zip(_estimated_shapes(0), _estimate(batch, pooled, most_blocks), strict=True))
        if is_inspectable(batch) and (parts["frame_factor"] == 1).all():
            del parts["frame_factor"]
        return cls(**parts)

    @property
    def _has_noise(self) -> Tensor:
        return (self.sigmas[..., :1] > 0)[..., None]

    @property
    def _curve(self) -> NoiseCurve:
        return NoiseCurve(self.values, torch.where(self.sigmas > 0, self.sigmas, 1))

    @property
    def _photon(self) -> Tensor:
        """For counts: what one photon adds to a value, `(B, C, 1, 1)`."""
        return self._curve.sigmas[..., :1, None] / math.sqrt(3 / 8)

    def _map(self, change: Callable[[Tensor], Tensor]) -> "NoiseModel":
        return NoiseModel(**{name: change(part) for name, part in self.parts().items()})

    def _filter(self, batch: Tensor, direction: int) -> Tensor:
        """Give white noise this spectrum, or with a direction of -1 take the spectrum away."""
        basis = colour_basis(self.spectrum, self.linked)
        log_gain = direction / 2 * self.spectrum.clamp_min(_LEAST_POWER).log()
        return turn(basis.mT, apply_gain(turn(basis, batch), log_gain))


def _collate(models: Sequence[NoiseModel], *, collate_fn_map: object = None) -> NoiseModel:
    return NoiseModel.cat(models)


default_collate_fn_map[NoiseModel] = _collate  # the way that `default_collate` documents
torch.serialization.add_safe_globals([NoiseModel])


def _estimated_shapes(channels: int) -> dict[str, tuple[int, ...]]:
    """The shape of each field that an estimate fills, for one image."""
    return dict.fromkeys(("values", "sigmas", "lower", "upper"), (channels, KNOTS)) | {
        "spectrum": (channels, FREQUENCIES, FREQUENCIES),
        "limits": (channels, 2),
        "frame_factor": (1, MAP_SIDE, MAP_SIDE),
        "linked": (),
        "counted": (channels,),
        "sure": (channels,),
    }


def _allocate(batch: Tensor, pooled: bool, most_blocks: int) -> list[Tensor]:
    return [
        batch.new_empty(1 if pooled else batch.shape[0], *shape, dtype=torch.bool if name in _FLAGS else batch.dtype)
        for name, shape in _estimated_shapes(batch.shape[1]).items()
    ]


# The fit branches on the data, so `torch.compile` and fake tensors are shown one opaque operation.
@custom_op("estimate_noise")
def _estimate(batch: Tensor, pooled: bool, most_blocks: int) -> list[Tensor]:
    outputs = _allocate(batch, pooled, most_blocks)
    for index in range(len(outputs[0])):
        parts = fit_pages(batch if pooled else batch[index, None], most_blocks)
        for output, name in zip(outputs, _estimated_shapes(0), strict=True):
            output[index] = parts[name].to(output.dtype)
    return outputs


_estimate.register_fake(_allocate)


@_estimate.register_vmap
def _estimate_each(_: object, axes: tuple[int, ...], batches: Tensor, *options: int) -> tuple[list[Tensor], list[int]]:
    fits = [_estimate(batch, *options) for batch in batches.unbind(axes[0])]
    return [torch.stack(parts) for parts in zip(*fits, strict=True)], [0] * len(fits[0])
