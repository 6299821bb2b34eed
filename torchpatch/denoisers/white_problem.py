"""What a denoiser is told about a batch whose real noise has been made white."""

from typing import Any

from torch import Tensor

from torchpatch.denoisers.base import Denoiser
from torchpatch.noise import safeguards
from torchpatch.noise.transform import Whitened


class WhiteProblem(Whitened):
    def sigma_for(self, denoiser: Denoiser) -> Tensor:
        """The level that serves a denoiser best, `(B,)` or a map. It is `sigma` if the noise was white and even."""
        level = denoiser.suitable_sigma(self.deviation, self.unbiased_peak if denoiser.takes_real_noise else self.peak)
        # Told of far more noise than there is, a network keeps lone photons as detail.
        for factor in (self.unevenness, self.sparse_level if denoiser.takes_real_noise else None):
            if factor is not None:
                level = factor * (level.view(-1, 1, 1, 1) if level.ndim == 1 else level)
        return level

    def options_for(self, denoiser: Denoiser) -> dict[str, Any]:
        """What a denoiser is told beside sigma."""
        return {"real_noise": self.real_noise} if denoiser.takes_real_noise else {}

    checked = safeguards.limit_residual
    restore = safeguards.restore
    restore_variance = safeguards.restore_variance
