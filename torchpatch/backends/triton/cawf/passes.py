"""The forward and the backward pass of CAWF's sums, as `denoisers.cawf.spectral` derives them.

For as many groups as the budget allows, one kernel decomposes the correlation between their patches. A second filters
each channel in that basis and the spatial one. The backward pass decomposes them again, so nothing is stored between.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from triton import cdiv, next_power_of_2

from torchpatch.backends.triton.cawf import between, filters
from torchpatch.backends.triton.runtime import items_a_program, launch, runs

_THREADS = 128
_STEPS = 32  # groups whose gradients for the spatial matrices one row of lanes adds up


def forward(
    image: Tensor, settings: Tensor, within: Tensor, cross: Tensor, corners: Tensor, rows: int, ratios: list[float]
) -> tuple[Tensor, Tensor]:
    call = _Call(image, settings, within, cross, corners, rows, ratios)
    total, counts = image.new_zeros(image.shape), image.new_zeros(len(image), 1, *image.shape[2:])
    for groups, arguments in call.in_runs():
        launch(filters.estimate, cdiv(groups, call.groups), total, counts, *arguments, **call.constants)
    return total, counts


def backward(*inputs: Any) -> list[Tensor]:
    call, d_total = _Call(*inputs[:-1]), inputs[-1].contiguous()
    d_image, d_settings = torch.zeros_like(call.image), torch.empty_like(call.settings)
    d_spatial = call.spatial.new_zeros(2, *call.spatial.shape[1:])
    for groups, arguments in call.in_runs():
        steps = min(_STEPS, cdiv(groups, 4096), cdiv(groups, call.groups))  # few groups must still fill the device
        programs = cdiv(groups, call.groups * steps)
        shares = d_spatial.new_zeros(programs * call.groups, *d_spatial.shape)
        launch(filters.adjoint, programs, d_total, d_image, d_settings, shares, *arguments, steps, **call.constants)
        d_spatial += shares.sum(0)
    pixels, block_pixels = inputs[3].shape
    d_within, d_readout = call.basis @ d_spatial[:, :pixels, :pixels].mT.double()
    return [
        d_image,
        d_settings,
        -(d_within @ call.basis.T).to(d_image),
        d_readout[:, :block_pixels].to(d_image).contiguous(),
    ]


class _Call:
    def __init__(
        self,
        image: Tensor,
        settings: Tensor,
        within: Tensor,
        cross: Tensor,
        corners: Tensor,
        rows: int,
        ratios: list[float],
    ) -> None:
        self.image, self.settings, self.corners = image.contiguous(), settings.contiguous(), corners.contiguous()
        values, self.basis = torch.linalg.eigh(within.double().nan_to_num())
        readout, lanes = self.basis.T @ cross.double(), next_power_of_2(max(len(within), corners.shape[2], 4))
        tables = self.basis, readout, self.basis.T, readout.T, torch.stack([values.relu(), self.basis.sum(0)])
        self.spatial = torch.stack([pad(each, (0, lanes - each.shape[1], 0, lanes - len(each))) for each in tables]).to(
            image
        )
        self.groups = items_a_program(_THREADS // lanes)
        self.shape: dict[str, Any] = {"SIDE": math.isqrt(len(within)), "COUNT": corners.shape[2]}
        self.constants: dict[str, Any] = self.shape | {
            "BLOCK_SIDE": math.isqrt(cross.shape[1]),
            "ROWS": rows,
            "GROUPS": self.groups,
        }
        self.constants |= {
            "LEAST_RATIO": ratios[0],
            "MOST_RATIO": ratios[1],
            "LANES": lanes,
        }

    def in_runs(self) -> Iterator[tuple[int, tuple[Any, ...]]]:
        """Decompose each run of groups. Yield their number, and the arguments that the kernels share."""
        (images, groups_an_image, count), (channels, height, width) = self.corners.shape, self.image.shape[1:]
        warps = items_a_program(_THREADS // between.LANES.value)
        shape = 3 * count + 2, 4 * cdiv(count, 4)
        for run in runs(images * groups_an_image, math.prod(shape) + 2 * self.spatial[0].numel() // _STEPS):
            groups = run.stop - run.start
            decomposed = self.image.new_empty(groups, *shape)
            arguments = self.image, self.settings, self.corners, decomposed
            sizes = run.start, groups, groups_an_image, channels, height * width, width
            programs, sweeps = cdiv(groups, warps * (between.LANES.value // count)), _sweeps(count, self.image.dtype)
            launch(between.decompose, programs, *arguments, *sizes, **self.shape, SWEEPS=sweeps, WARPS=warps)
            yield groups, (self.spatial, *arguments, *sizes)


def _sweeps(count: int, dtype: torch.dtype) -> int:
    """At least one more than groups from photographs took to reach rounding error."""
    return (count - 1).bit_length() + (3 if dtype == torch.float32 else 6)
