"""Which files of two folders, and which pages of two files, show the same image."""

from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchpatch.io import ImageFileError, Picture, list_images
from torchpatch.io.atomic import identity
from torchpatch.io.formats import suffix_of
from torchpatch.io.picture import full_scale

if TYPE_CHECKING:
    from torch import Tensor

_ROLES = ("_noisy", "_denoised", "_clean")


class Partners:
    """A folder's images, by the name of the noisy file that each belongs to. They may be in any format."""

    def __init__(self, folder: str, role: str) -> None:
        self.folder, self.role = folder, role
        self.by_stem = defaultdict(list)
        for path in list_images(folder):
            self.by_stem[stem_of(path)].append(path)

    def of(self, noisy: Path) -> Path:
        stem = stem_of(noisy)
        for name in (stem + self.role, stem.removesuffix(_ROLES[0]) + self.role, stem, stem.removesuffix(_ROLES[0])):
            found = [path for path in self.by_stem.get(name, ()) if identity(path) != identity(noisy)]
            found = [path for path in found if suffix_of(path) == suffix_of(noisy)] or found
            if len(found) > 1:
                raise ImageFileError.about(noisy, f"matches both {found[0]} and {found[1]}")
            if found:
                return found[0]
        raise ImageFileError.about(noisy, f"has no file of the same name in {self.folder}")


def noisy_files(folder: str) -> list[Path]:
    """A folder's images, without those that are marked as the result or the clean version of another in it."""
    images = list_images(folder)
    stems = {stem_of(path) for path in images}
    others = {name + role for stem in stems for name in (stem, stem.removesuffix(_ROLES[0])) for role in _ROLES[1:]}
    if not images:
        raise ImageFileError.about(folder, "holds no images")
    return [path for path in images if stem_of(path) not in others]


def stem_of(path: Path) -> str:
    return path.name.removesuffix(suffix_of(path))


def matching_pages(first: Picture, second: Picture, *names: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pair the colours of two pictures page by page, or say how they differ."""
    if len(first.page_records) != len(second.page_records):
        raise ValueError(
            f"{names[0]} has {len(first.page_records)} page(s) but {names[1]} has {len(second.page_records)}"
        )
    pairs = [(one.colour, other.colour) for one, other in zip(first.page_records, second.page_records, strict=True)]
    for pair in pairs:
        channels = {page.shape[2] for page in pair}
        if pair[0].shape[:2] != pair[1].shape[:2] or (len(channels) > 1 and channels != {1, 3}):
            sizes = ["{1}×{0} with {2} channel(s)".format(*page.shape) for page in pair]
            raise ValueError(f"{names[0]} is {sizes[0]} but {names[1]} is {sizes[1]}")
        for page, name in zip(pair, names, strict=True):
            if count := np.count_nonzero(~np.isfinite(page).all(-1)):
                raise ValueError(f"{name}: has {count:,} NaN or infinite pixels, which cannot be scored")
    return pairs


def in_same_units(noisy: np.ndarray, denoised: np.ndarray) -> tuple["Tensor", "Tensor"]:
    """Return the result and the noisy image, both `(C, H, W)` in the noisy file's units."""
    import torch

    dtype = np.result_type(noisy, denoised, np.float32)
    # A result of another depth may span its own type's range, or may have kept the noisy file's values.
    scales = {1.0, full_scale(noisy.dtype) / full_scale(denoised.dtype)}
    result = min((scale * denoised.astype(dtype) for scale in scales), key=lambda one: np.abs(noisy - one).mean())
    first, second = (torch.from_numpy(page).movedim(-1, 0) for page in (result, noisy.astype(dtype)))
    return torch.broadcast_tensors(first, second)
