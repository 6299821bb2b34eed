"""Where the work is done, and what happens when that device runs out of memory."""

import copy
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchpatch.backends.selection import use_backend
from torchpatch.pipeline.messages import warn
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.settings import Settings

Module = TypeVar("Module", bound=nn.Module)
Result = TypeVar("Result")

CPU = torch.device("cpu")
_SMALLEST_TILE = 128  # below this a tile is mostly margin, so halving it saves little
_OUT_OF_MEMORY = re.compile("out of memory|_ALLOC_FAILED")  # MPS, and CUDA's libraries, raise a plain RuntimeError


def resolve_device(device: torch.device | str | None, image: object = None) -> torch.device | None:
    """Read a `device` argument. `"auto"` leaves an image that is already on a GPU where it is."""
    if device is None:
        return None
    if device != "auto":
        return torch.empty(0, device=device).device  # with its index, as tensors report it
    if isinstance(image, Tensor) and image.device != CPU:
        return image.device
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    try:
        return CPU if accelerator is None else torch.ones(1, device=accelerator).device
    except RuntimeError as error:  # it is full, or too old for this build of torch
        warn(f"{accelerator} cannot be used, so the CPU is: {str(error).splitlines()[0]}")
        return CPU


def device_for(page: NoisyPage, settings: Settings) -> torch.device:
    """The device that was asked for, or else the GPU that a user's Module is on, or else the image's."""
    devices = _devices_of(settings.method) if isinstance(settings.method, nn.Module) else ()
    return settings.device or next((device for device in devices if device != CPU), page.pixels.device)


def placed_on(module: Module, device: torch.device) -> Module:
    """A Module that others may hold is never moved: a copy is."""
    if all(each == device for each in _devices_of(module)):
        return module
    # The copies are made on the new device, since the old one may be full.
    moved: dict[int, Tensor] = {id(each): each.detach().to(device, copy=True) for each in module.buffers()}
    for each in module.parameters():
        moved[id(each)] = nn.Parameter(each.detach().to(device, copy=True), each.requires_grad)
    return copy.deepcopy(module, moved).to(device)


def _devices_of(module: nn.Module) -> Iterator[torch.device]:
    return (tensor.device for tensor in itertools.chain(module.parameters(), module.buffers()))


@dataclass
class Placement:
    """A device and a size of tile. When the device runs out of memory, the tiles shrink, and then it is left."""

    device: torch.device
    tile_size: int = _SMALLEST_TILE
    has_left: bool = False

    def attempt(self, work: Callable[[], Result], *, is_tiled: bool = False) -> Result:
        """Call `work`, which reads this placement and may be repeated, until it fits."""
        while True:
            try:
                with use_backend("auto") if self.has_left else nullcontext():  # a GPU's back end cannot follow
                    return work()
            except RuntimeError as error:
                may_shrink = is_tiled and self.tile_size > _SMALLEST_TILE
                is_full = isinstance(error, torch.OutOfMemoryError) or _OUT_OF_MEMORY.search(str(error))
                if not is_full or (self.device == CPU and not may_shrink):
                    raise
            # Only here has the traceback let go of the failed attempt's tensors.
            problem = f"{self.device} ran out of memory"
            if may_shrink:
                self.tile_size = max(self.tile_size // 2, _SMALLEST_TILE)
                warn(f"{problem}, so the tiles are now about {self.tile_size} pixels wide")
            else:
                self.device, self.has_left = CPU, True
                warn(f"{problem}, so the CPU takes over")

    def applied_to(self, settings: Settings) -> Settings:
        return replace(settings, device=self.device, tile_size=settings.tile_size if self.has_left else self.tile_size)
