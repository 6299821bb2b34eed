"""Gather and aggregate as ops of their own, for patches laid out as torch wants them: `(groups, patches, pixels)`."""

import numpy as np

from torchpatch.backends.numba.runtime import kernel
from torchpatch.backends.threads import run_tasks


@kernel
def _gather(plane: np.ndarray, width: int, corners: np.ndarray, side: int, patches: np.ndarray) -> None:
    for group, patch in np.ndindex(corners.shape):
        for y in range(side):
            start = corners[group, patch] + y * width
            for x in range(side):
                patches[group, patch, np.uintp(y * side + x)] = plane[np.uintp(start + x)]


@kernel
def _aggregate(plane: np.ndarray, width: int, corners: np.ndarray, side: int, patches: np.ndarray) -> None:
    for group, patch in np.ndindex(corners.shape):
        for y in range(side):
            start = corners[group, patch] + y * width
            for x in range(side):
                plane[np.uintp(start + x)] += patches[group, patch, np.uintp(y * side + x)]


def gather(image: np.ndarray, corners: np.ndarray, side: int) -> np.ndarray:
    patches = np.empty((*image.shape[:2], *corners.shape[1:], side * side), image.dtype)
    planes, width = list(np.ndindex(image.shape[:2])), image.shape[-1]
    run_tasks(lambda at: _gather(image[at].ravel(), width, corners[at[0]], side, patches[at]), planes)
    return patches


def aggregate(patches: np.ndarray, corners: np.ndarray, side: int, height: int, width: int) -> np.ndarray:
    image = np.zeros((*patches.shape[:2], height, width), patches.dtype)
    planes = list(np.ndindex(image.shape[:2]))
    run_tasks(lambda at: _aggregate(image[at].ravel(), width, corners[at[0]], side, patches[at]), planes)
    return image
