"""Figures: comparisons, residuals, the W-map, the error map, a noise model and a pixel's weights.

An image is a tensor of shape `(H, W)`, `(C, H, W)` or `(1, C, H, W)`, or a NumPy array of shape `(H, W)` or
`(H, W, C)`. The images in one call must have the same units. Each function draws on `ax`, or else on a new pyplot
figure, and returns the figure. None of them needs a display.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchpatch import whiteness
from torchpatch.extras import needs_extra
from torchpatch.noise.model import NoiseModel

with needs_extra("plot"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

__all__ = ["compare", "error_map", "noise_model", "residual", "w_map", "weights"]

_Image: TypeAlias = Tensor | np.ndarray
_PANEL_INCHES = 3.4
_MOST_COLUMNS = 4
_MARK_COLOUR = "gold"


def compare(
    images: Mapping[str, _Image],
    *,
    zoom: Sequence[int] | None = None,
    value_range: tuple[float, float] | None = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> Figure:
    """Show images side by side on one scale of brightness.

    Args:
        images: Maps each title to its image. Three channels are shown as RGB. So are four, whose last is taken to be
            alpha and is ignored. Any other number of channels is averaged to grey.
        zoom: `(top, left, size)` or `(top, left, height, width)` of a region to enlarge in an inset.
        value_range: The values of black and white. By default they follow the images, leaving out stray pixels.
        ax: Where to draw. Give one `Axes` for each image, or a single one to be divided between them.

    Example:
        >>> import torch
        >>> from torchpatch import plot
        >>> clean = torch.linspace(0, 1, 64).expand(1, 64, 64)
        >>> figure = plot.compare({"clean": clean, "noisy": clean + 0.1 * torch.randn(1, 64, 64)}, zoom=(8, 8, 16))
        >>> [ax.get_title() for ax in figure.axes]
        ['clean', 'noisy']
    """
    if not images:
        raise ValueError("images must hold at least one image")
    pictures = [_picture(_planes(image, f"images[{title!r}]")) for title, image in images.items()]
    regions = [None if zoom is None else _region(zoom, picture) for picture in pictures]
    limits = _shared_range(pictures) if value_range is None else value_range
    if not limits[0] < limits[1]:
        raise ValueError(f"value_range must be (black, white) with black below white, got {value_range!r}")
    panels = _panels(ax, len(pictures), pictures[0])
    for panel, title, picture, region in zip(panels, images, pictures, regions, strict=True):
        _show(panel, picture, limits)
        panel.set_title(str(title), parse_math=False)
        panel.set(xticks=[], yticks=[])
        if region is not None:
            _add_inset(panel, picture, limits, region)
    return _figure_of(panels[0])


def residual(denoised: _Image, noisy: _Image, *, ax: Axes | None = None) -> Figure:
    """Show what a denoiser removed, averaged over the channels. Anything but noise in it is lost detail.

    Args:
        denoised: The denoiser's result, one image.
        noisy: The denoiser's input, with the same height, width and channels.
        ax: The axes to draw on.
    """
    removed = _residual(denoised, noisy).mean(0).numpy()
    limit = _percentile(np.abs(removed), 99.5) or 1.0
    return _heat_map(ax, removed, "Residual", "noisy − denoised", cmap="RdBu_r", vmin=-limit, vmax=limit)


def w_map(denoised: _Image, noisy: _Image, *, patch_size: int = 15, ax: Axes | None = None) -> Figure:
    """Show where a denoiser lost detail. The W-map is about 1 where it removed only white noise, and higher elsewhere.

    Args:
        denoised: The denoiser's result, one image. The maps of its channels are averaged.
        noisy: The denoiser's input, with the same height, width and channels.
        patch_size: The side of the patches whose whiteness is measured. The image must be at least this large.
        ax: The axes to draw on.
    """
    scores = whiteness.w_map(_residual(denoised, noisy)[None], patch_size=patch_size)[0].mean(0).numpy()
    # A scale that always spans 0.8 to 2 keeps the chance ripples of a white residual dark.
    limit = max(2.0, _percentile(scores, 99.5))
    return _heat_map(ax, scores, "W-map", "W (white noise: 1)", cmap="inferno", vmin=0.8, vmax=limit)


def error_map(mse: _Image, *, ax: Axes | None = None) -> Figure:
    """Show the square root of a map of squared errors, so that the colour bar is in the image's units.

    Args:
        mse: The squared error at each pixel of one image, such as `CAWF.with_error` returns. Channels are averaged.
        ax: The axes to draw on.
    """
    error = _planes(mse, "mse").mean(0).clamp_min(0).sqrt().numpy()
    limit = _percentile(error, 99.5) or 1.0
    return _heat_map(ax, error, "Error map", "root mean squared error", cmap="viridis", vmin=0, vmax=limit)


def noise_model(model: NoiseModel, *, ax: Sequence[Axes] | np.ndarray | None = None) -> Figure:
    """Show a noise model: its level by brightness with its bounds, its factor across the frame, and its spectrum.

    Args:
        model: The model. Each of its entries gets a row.
        ax: Three axes for each entry.
    """
    if not isinstance(model, NoiseModel):
        raise TypeError(f"model must be a NoiseModel, got {type(model).__name__}")
    if ax is None:
        size = 3 * (_PANEL_INCHES + 1), len(model) * (_PANEL_INCHES + 0.2)
        ax = pyplot.figure(figsize=size, layout="constrained").subplots(len(model), 3)
    panels = _panels(ax, 3 * len(model), np.empty((1, 1)))
    for index in range(len(model)):
        entry, (curve, frame, spectrum) = model[index].to("cpu", torch.float64), panels[3 * index : 3 * index + 3]
        _noise_curves(curve, entry)
        factor = entry.factor_map(64, 64)[0, 0].numpy(force=True)
        limits = {"vmin": min(factor.min(), 0.8), "vmax": max(factor.max(), 1.25), "extent": (0, 100, 100, 0)}
        _heat_map(frame, factor, "Across the frame", "factor on sigma", cmap="viridis", **limits)
        frame.set(xlabel="% of the width", ylabel="% of the height")
        power = (entry.spectrum[0, 0] if entry.linked else entry.spectrum[0].mean(0)).numpy(force=True)
        limits = {"vmin": 0, "vmax": max(power.max(), 2), "extent": (0, 0.5, 0, 0.5), "origin": "lower"}
        _heat_map(spectrum, power, "Spectrum", "power (white noise: 1)", cmap="inferno", **limits)
        ticks = [0, 0.25, 0.5]
        spectrum.set(xlabel="cycles a pixel, across", ylabel="cycles a pixel, down", xticks=ticks, yticks=ticks)
    return _figure_of(panels[0])


def _noise_curves(ax: Axes, model: NoiseModel) -> None:
    parts = model.complete().parts()
    curves = torch.stack([parts[name][0] for name in ("values", "sigmas", "lower", "upper")], 1).numpy(force=True)
    for channel, (values, sigmas, lower, upper) in enumerate(curves[:1] if model.linked else curves):
        colour = "rgb"[channel] if len(curves) == 3 and not model.linked else f"C{channel % 10}"
        ax.plot(values, sigmas, color=colour, label=f"channel {channel + 1}")
        ax.fill_between(values, lower, upper, color=colour, alpha=0.2, linewidth=0)
    ax.set(title="Level (unsure)" if model.is_unsure else "Level", xlabel="pixel value", ylabel="sigma")
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    if 1 < len(ax.lines) <= 10:
        ax.legend()


def weights(
    image: _Image,
    weights: Tensor | np.ndarray,
    coordinates: Tensor | np.ndarray,
    *,
    pixel: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Show the weights that estimate one pixel, as dots on the part of the image that they cover.

    Args:
        image: The image to draw under the dots.
        weights: `(T,)`, the weights that `NLMWeights` or `CAWFWeights` gives for one pixel of one channel. Leading axes
            of length 1 are ignored. If a coordinate occurs more than once, its weights are added.
        coordinates: `(T, 2)`, the row and column of each weight.
        pixel: The row and column of the estimated pixel, to outline it.
        ax: The axes to draw on.
    """
    picture = _picture(_planes(image, "image"))
    values, places = _as_tensor(weights), _as_tensor(coordinates)
    count = values.numel()
    if not count or values.shape[-1:] != (count,) or places.shape[-2:] != (count, 2) or places.numel() != 2 * count:
        raise ValueError(
            "weights and coordinates must be one pixel's, with shapes (T,) and (T, 2), "
            f"got {tuple(values.shape)} and {tuple(places.shape)}"
        )
    distinct, owner = places.reshape(-1, 2).long().unique(dim=0, return_inverse=True)
    totals = values.new_zeros(len(distinct)).index_add(0, owner, values.flatten()).numpy()
    rows, columns = distinct.numpy().T
    top, left = max(rows.min() - 2, 0), max(columns.min() - 2, 0)
    bottom, right = min(rows.max() + 3, picture.shape[0]), min(columns.max() + 3, picture.shape[1])

    panel = _map_panel(ax, picture[top:bottom, left:right])
    _show(panel, picture, _shared_range([picture[top:bottom, left:right]]))
    limit = _percentile(np.abs(totals), 100) or 1.0
    scale: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit} if (totals < 0).any() else {"cmap": "plasma", "vmin": 0}
    pixel_points = 0.6 * 72 * panel.bbox.width / _figure_of(panel).dpi / max(bottom - top, right - left)
    dots = panel.scatter(
        columns, rows, s=pixel_points**2 * np.sqrt(np.abs(totals) / limit), c=totals, vmax=limit, **scale
    )
    if pixel is not None:
        _outline(panel, int(pixel[0]), int(pixel[1]), 1, 1)
    panel.set(xlim=(left - 0.5, right - 0.5), ylim=(bottom - 0.5, top - 0.5))
    return _label(panel, dots, "Weights", "weight")


def _as_tensor(values: Tensor | np.ndarray) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().cpu().double()
    return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))


def _planes(image: _Image, name: str) -> Tensor:
    """Return one image as `(C, H, W)` in float64."""
    planes = _as_tensor(image)
    if planes.ndim == 2:
        planes = planes[None]
    elif planes.ndim == 3 and not isinstance(image, Tensor):
        planes = planes.movedim(-1, 0)
    elif planes.ndim == 4 and len(planes) == 1 and isinstance(image, Tensor):
        planes = planes[0]
    if planes.ndim != 3 or planes.numel() == 0:
        raise ValueError(
            f"{name} must be one image: a tensor of (H, W), (C, H, W) or (1, C, H, W), "
            f"or an array of (H, W) or (H, W, C), got shape {tuple(np.shape(image))}"
        )
    return planes


def _residual(denoised: _Image, noisy: _Image) -> Tensor:
    estimate, observed = _planes(denoised, "denoised"), _planes(noisy, "noisy")
    if estimate.shape != observed.shape:
        raise ValueError(
            f"denoised and noisy must have the same (C, H, W), got {tuple(estimate.shape)} and {tuple(observed.shape)}"
        )
    return observed - estimate


def _picture(planes: Tensor) -> np.ndarray:
    """Return `(H, W, 3)` for colour, without any alpha, and `(H, W)` for everything else."""
    return (planes[:3].movedim(0, -1) if len(planes) in (3, 4) else planes.mean(0)).numpy()


def _percentile(values: np.ndarray, percent: float) -> float:
    finite = values[np.isfinite(values)]
    return float(np.percentile(finite, percent)) if finite.size else 0.0


def _shared_range(pictures: Sequence[np.ndarray]) -> tuple[float, float]:
    """Take the median picture's range, so that a noisy one does not wash the others out."""
    low, high = np.median([[_percentile(picture, 0.5), _percentile(picture, 99.5)] for picture in pictures], 0)
    if low == high:  # flat, but for a few stars perhaps
        low, high = min(_percentile(each, 0) for each in pictures), max(_percentile(each, 100) for each in pictures)
    return (low, high) if low < high else (low - 0.5, high + 0.5)


def _region(zoom: Sequence[int], picture: np.ndarray) -> tuple[int, int, int, int]:
    if np.shape(zoom) in ((3,), (4,)):
        top, left, height, width = int(zoom[0]), int(zoom[1]), int(zoom[2]), int(zoom[-1])
        if 0 <= top < top + height <= picture.shape[0] and 0 <= left < left + width <= picture.shape[1]:
            return top, left, height, width
    raise ValueError(
        "zoom must be (top, left, size) or (top, left, height, width) inside the image of "
        f"{picture.shape[0]}×{picture.shape[1]}, got {zoom!r}"
    )


def _panel_height(picture: np.ndarray) -> float:
    return _PANEL_INCHES * float(np.clip(picture.shape[0] / picture.shape[1], 0.4, 1.6))


def _panels(ax: Axes | Sequence[Axes] | np.ndarray | None, count: int, picture: np.ndarray) -> list[Axes]:
    if ax is None:
        rows = -(-count // _MOST_COLUMNS)
        columns = -(-count // rows)
        size = columns * _PANEL_INCHES, rows * (_panel_height(picture) + 0.4)
        figure = pyplot.figure(figsize=size, layout="constrained")
        return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    if isinstance(ax, Axes):
        if count == 1:
            return [ax]
        ax.set_axis_off()
        return [ax.inset_axes((index / count, 0, 0.98 / count, 1)) for index in range(count)]
    panels = list(np.asarray(ax, dtype=object).flat)
    if len(panels) != count:
        raise ValueError(f"ax must be one axes, or one for each of the {count} images, got {len(panels)}")
    return panels


def _map_panel(ax: Axes | None, picture: np.ndarray) -> Axes:
    if ax is not None:
        return ax
    return pyplot.figure(
        figsize=(_PANEL_INCHES + 1.7, _panel_height(picture) + 0.8), layout="constrained"
    ).add_subplot()


def _figure_of(ax: Axes) -> Figure:
    return ax.figure.figure  # a subfigure's `figure` is the whole one, and a figure's is itself


def _show(ax: Axes, picture: np.ndarray, limits: tuple[float, float]) -> None:
    scaled = ((picture - limits[0]) / (limits[1] - limits[0])).clip(0, 1)
    ax.imshow(scaled, cmap="gray", vmin=0, vmax=1)


def _outline(ax: Axes, top: int, left: int, height: int, width: int) -> None:
    ax.add_patch(pyplot.Rectangle((left - 0.5, top - 0.5), width, height, fill=False, edgecolor=_MARK_COLOUR))


def _add_inset(ax: Axes, picture: np.ndarray, limits: tuple[float, float], region: tuple[int, int, int, int]) -> None:
    """Enlarge a region in the corner that is furthest from it."""
    top, left, height, width = region
    at_top, at_right = 2 * top + height > picture.shape[0], 2 * left + width <= picture.shape[1]
    anchor = ("N" if at_top else "S") + ("E" if at_right else "W")
    inset = ax.inset_axes((0.52 * at_right, 0.52 * at_top, 0.48, 0.48), anchor=anchor, xticks=[], yticks=[])
    _show(inset, picture[top : top + height, left : left + width], limits)
    inset.spines[:].set(color=_MARK_COLOUR, linewidth=1.5)
    _outline(ax, *region)


def _heat_map(ax: Axes | None, values: np.ndarray, title: str, quantity: str, **scale: Any) -> Figure:
    panel = _map_panel(ax, values)
    return _label(panel, panel.imshow(values, **scale), title, quantity)


def _label(ax: Axes, colours: Any, title: str, quantity: str) -> Figure:
    ax.set(title=title, xlabel="column", ylabel="row")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True))
    ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=quantity)
    return _figure_of(ax)
