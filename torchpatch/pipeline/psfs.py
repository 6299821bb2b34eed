"""What the `psf` of `denoise` means for each stack: one blur, one for each image or channel, or a 3-D one."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from torch import Tensor

from torchpatch.denoisers.deblur.measured import prepare_psf, psf_faults, trimmed
from torchpatch.denoisers.psf import as_psf, lay_out
from torchpatch.pipeline.messages import warn
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.settings import Settings

_MOST_COLOURS = 4
_SPACING_TOLERANCE = 0.03


def is_3d(psf: Tensor, channels: int) -> bool:
    """Three axes are pages, rows and columns, unless the first holds one PSF for each channel."""
    return psf.ndim == 5 or (psf.ndim == 3 and len(psf) not in (1, channels))


def makes_volumes(image: Tensor, psf: Tensor | None) -> bool:
    """Whether a tensor's third axis from the end is a depth, where it would otherwise be its channels."""
    return (
        psf is not None and psf.ndim == 3 and (image.ndim == 5 or (image.ndim > 2 and image.shape[-3] > _MOST_COLOURS))
    )


def with_own_psfs(
    stacks: Sequence[Sequence[NoisyPage]], settings: Settings
) -> Iterator[tuple[Sequence[NoisyPage], Settings]]:
    """Pair each stack with the settings that hold its PSF. Pages with PSFs of their own are parted."""
    if settings.psf is None or not stacks:
        yield from ((pages, settings) for pages in stacks)
        return
    psf = as_psf(settings.psf)
    if psf.ndim == 4 and len(psf) > 1:
        pages = [page for stack in stacks for page in stack]
        if len(psf) != len(pages):
            raise ValueError(
                f"psf of shape {tuple(psf.shape)} holds PSFs for {len(psf)} images, but there are {len(pages)}"
            )
        yield from (
            ([page], replace(settings, psf=_checked(own, [page], settings)))
            for page, own in zip(pages, psf, strict=True)
        )
        return
    for stack in stacks:
        yield stack, replace(settings, psf=_checked(psf[0] if psf.ndim == 4 else psf, stack, settings))


def _checked(psf: Tensor, pages: Sequence[NoisyPage], settings: Settings) -> Tensor:
    channels, *frame = pages[0].pixels.shape
    if psf.ndim == 3 and psf.shape[-1] == channels > 1 and len(psf) != channels and len(pages) == 1:
        psf = psf.movedim(-1, 0)  # laid out as the image is
    axes = 3 if is_3d(psf, channels) else 2
    if axes == 3 and len(pages) == 1:
        raise ValueError(
            f"psf of shape {tuple(psf.shape)} is 3-D, but the image is one page of {channels} channel(s): "
            "give a stack, or the PSF's page that is in focus"
        )
    if axes == 3 and (settings.method != "auto" or pages[0].error is not None):
        raise ValueError("a 3-D psf goes only with the method auto, and with no error map")
    _compare_spacing(settings.psf_spacing, pages[0].spacing, "XYZ"[:axes])
    if psf.shape[:-axes].numel() == 1:
        psf = _repaired(psf.reshape(psf.shape[-axes:]), is_allowed=settings.method == "auto")
        psf = psf if axes == 2 else psf[None, None]
    elif faults := {fault for each in psf.reshape(-1, *psf.shape[-axes:]) for fault in psf_faults(each)}:
        warn(f"one of the PSFs {', or '.join(sorted(faults))}: torchpatch.prepare_psf makes a measured PSF ready")
    lay_out(psf, (1, channels, *[len(pages)] * (axes - 2), *frame))
    return trimmed(psf, axes) if settings.method == "auto" else psf


def _repaired(psf: Tensor, *, is_allowed: bool) -> Tensor:
    """A named method takes its PSF as it is, and its Module gives the warning."""
    if not is_allowed or not (faults := psf_faults(psf)):
        return psf
    warn(f"the PSF {' and '.join(faults)}, so torchpatch.prepare_psf has made it ready")
    return prepare_psf(psf)


def _compare_spacing(of_psf: Mapping[str, float], of_image: Mapping[str, float], axes: str) -> None:
    shared = [axis for axis in axes if axis in of_psf and axis in of_image]
    if any(not math.isclose(of_psf[axis], of_image[axis], rel_tol=_SPACING_TOLERANCE) for axis in shared):
        own, other = (" × ".join(f"{sizes[axis]:.4g}" for axis in shared) for sizes in (of_psf, of_image))
        warn(
            f"the PSF's voxel size is {own} ({', '.join(shared)}), but the image's is {other}. Unless only the units "
            "differ, the result is wrong: resample the PSF to the image's voxel size"
        )
