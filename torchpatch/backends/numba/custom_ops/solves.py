"""The kernel of `ops.solves`."""

import torch
from torch import Tensor

from torchpatch.backends.operators import custom_op
from torchpatch.backends.selection import as_array


@custom_op("eigh", device_types="cpu")
def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    from torchpatch.backends.numba import eigen

    values, vectors = eigen.eigh(as_array(matrix))
    return torch.from_numpy(values), torch.from_numpy(vectors)


eigh.register_fake(lambda matrix: (matrix.new_empty(matrix.shape[:-1]), matrix.new_empty(matrix.shape)))
