"""Fitting a denoiser's tunable values to a noisy image, with no clean one."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchpatch.checks import Sigma, as_batch, check_choice, check_size, full_precision
from torchpatch.denoisers.base import Denoiser
from torchpatch.losses import excess_energy, stein_errors
from torchpatch.noise.level import resolve_sigma
from torchpatch.progress import progress_bar
from torchpatch.whiteness import w_score


def is_tunable(parameter_name: str) -> bool:
    """Whether a name from `named_parameters` is a denoiser's own scalar, and not a network's weight or a PSF."""
    name = parameter_name.rpartition(".")[2]
    return name.startswith("raw_") and name != "raw_psf"


def blur_again(denoiser: Any, estimate: Tensor) -> Tensor:
    """Return an estimate as the camera would have seen it. Without this, a no-reference loss undoes deblurring."""
    return denoiser.blur(estimate) if isinstance(denoiser, Denoiser) and hasattr(denoiser, "blur") else estimate
