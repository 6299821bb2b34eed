"""How a Module keeps its point spread function."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torchpatch.checks import is_inspectable
from torchpatch.denoisers.deblur.measured import psf_faults
from torchpatch.denoisers.psf import as_psf


class HoldsPSF(nn.Module):
    """`psf` is a buffer, or a parameter if it was given as one.

    A parameter that starts with no negative value keeps none: whatever an optimiser has pushed below zero is set to
    zero when `psf` is next read. It stays a leaf with its own name, so that `Adam([module.psf])` works.
    """

    _projects_psf = False

    def hold_psf(self, psf: object, like: Tensor) -> None:
        kernel = None if psf is None else warn_of_faults(as_psf(psf))
        if isinstance(kernel, nn.Parameter):
            self.register_parameter("psf", kernel)
            self._projects_psf = _is_non_negative(kernel)
        else:  # in the parameters' dtype: a Module that holds float64 cannot move to Apple's GPUs
            self.register_buffer("psf", None if kernel is None else kernel.detach().to(like, copy=True))

    @property
    def psf(self) -> Tensor | None:
        held = self._parameters if "psf" in self._parameters else self._buffers
        if "psf" not in held:
            raise AttributeError("psf")
        kernel = held["psf"]
        if self._projects_psf and isinstance(kernel, nn.Parameter):
            if torch.compiler.is_compiling():  # the same values, with a slope that can still lift them
                return kernel - kernel.detach().clamp_max(0)
            kernel.data.clamp_(min=0)
        return kernel

    def _save_to_state_dict(self, *arguments: Any) -> None:
        _ = self.psf  # projects it
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """A stored PSF with negative lobes keeps them."""
        if isinstance(stored := state_dict.get(f"{prefix}psf"), Tensor):
            self._projects_psf = _is_non_negative(stored)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def warn_of_faults(psf: Tensor) -> Tensor:
    """Name what is wrong with a single 2-D PSF. One that is being fitted, or is on a GPU, is not looked at."""
    if psf.ndim == 2 and is_inspectable(psf) and psf.grad_fn is None:
        for fault in psf_faults(psf):
            warnings.warn(f"psf {fault}: torchpatch.prepare_psf makes a measured PSF ready", stacklevel=3)
    return psf


def _is_non_negative(kernel: Tensor) -> bool:
    return kernel.is_meta or bool((kernel >= 0).all())
