"""Other libraries' denoisers, wrapped to take and return `(1, C, H, W)` tensors in [0, 1]."""

import bm3d as bm3d_package
import numpy as np
import torch
from torch import Tensor


def to_array(image: Tensor) -> np.ndarray:
    """`(H, W)` for grey and `(H, W, 3)` for colour."""
    return image[0].permute(1, 2, 0).squeeze(-1).contiguous().numpy()


def to_tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.atleast_3d(array)).permute(2, 0, 1)[None].float()


def bm3d(noisy: Tensor, sigma: float) -> Tensor:
    run = bm3d_package.bm3d_rgb if noisy.shape[1] == 3 else bm3d_package.bm3d
    return to_tensor(run(to_array(noisy), sigma))
