"""What a denoiser removed, seen through a noise model: white if it was only noise."""

import torch
from torch import Tensor

from torchpatch.checks import full_precision
from torchpatch.noise.model import NoiseModel
from torchpatch.noise.whitening import apply_gain, colour_basis, turn
from torchpatch.ops.neighbourhoods import local_maximum, local_mean

# A filter must not amplify the frequencies that have almost no noise, but a score would take their lack for structure.
_LEAST_SHARE_OF_PEAK = 0.003
_LEVEL_REACH = 2
# Clipping shifts the noise's mean, and no model sees its slowest waves. So changes this broad are left out.
_DRIFT_REACH = 15


def whitened_residual(denoised: Tensor, noisy: Tensor, model: NoiseModel) -> tuple[Tensor, Tensor]:
    """Return the whitened difference of two batches, and the sigma that noise alone would give it, `(B, C, 1, 1)`.

    Linked colours stay as brightness and two opponent colours. Each of those is white on its own, even where one
    colour is noisier than the model's single curve says.
    """
    if not isinstance(model, NoiseModel):
        raise TypeError(f"model must be a NoiseModel or None, got {type(model).__name__}")
    model = model.matched_to(noisy)
    with full_precision(noisy):
        # A difference of stabilised images would be biased at low counts.
        even = (denoised - noisy) / model._curve.sigma(local_mean(noisy, _LEVEL_REACH))
        even = even / model.factor_map(*noisy.shape[2:])
        power = torch.maximum(model.spectrum, _LEAST_SHARE_OF_PEAK * model.spectrum.amax((2, 3), keepdim=True))
        turned = turn(colour_basis(model.spectrum, model.linked), even)
        white = apply_gain(turned, -power.log() / 2)
        white = white - local_mean(white, _DRIFT_REACH)
    # Where nothing was removed the filter leaves faint ripples, and the score is blind to how faint they are.
    untouched = local_maximum(turned.detach().abs(), 1) == 0
    sigma = (model.spectrum / power).mean((2, 3), keepdim=True).sqrt()
    return torch.where(untouched, 0.0, white), sigma * model._has_noise
