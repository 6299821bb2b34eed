"""The solvers that suit one kind of device better than a primitive's definition. They are plain torch too."""

import torch
from torch import Tensor

from torchpatch.backends.registry import Backend
from torchpatch.backends.tracing import is_recording_program
from torchpatch.torch_internals import is_transformed

TORCH = Backend("torch", device_type=lambda: "any", obstacle=lambda: None, is_default_for=lambda _: True)


def may_be_differentiated() -> bool:
    return torch.is_grad_enabled() or is_transformed() or is_recording_program()


# It takes half the time on a CPU. Not every GPU has this inverse, whose forward-mode derivative is wrong too.
@TORCH.register("invert", can_run=lambda definite: definite.is_cpu and not may_be_differentiated())
def _invert_by_cholesky(definite: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(definite).L)


# Most versions of torch lack it on MPS.
@TORCH.register("eigh_batch", can_run=lambda matrices: matrices.device.type == "mps")
def _eigh_on_host(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrices.cpu())
    return values.to(matrices.device), vectors.to(matrices.device)
