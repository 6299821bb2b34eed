"""A denoiser that changes how another is called."""

from typing import Any

from torch import Tensor

from torchpatch.checks import Sigma
from torchpatch.denoisers.base import Denoiser

# All that `Denoiser` adds to a Module describes the method, except for these, which run it or hold its state.
_OWN = {"forward", "estimate", "with_error", "hold_sigma", "held_sigma"}
DECLARATIONS = tuple(name for name in vars(Denoiser) if not name.startswith("_") and name not in _OWN)


class Wrapper(Denoiser):
    """It declares whatever its `denoiser` does. A subclass writes `around`."""

    def __init__(self, denoiser: Denoiser) -> None:
        super().__init__()
        self.denoiser = denoiser

    def forward(self, noisy: Tensor, sigma: Sigma = None, **options: Any) -> Tensor:
        return self.around(lambda *given, **named: (self.denoiser(*given, **named),), noisy, sigma, options)[0]

    def with_error(self, noisy: Tensor, sigma: Sigma = None, **options: Any) -> tuple[Tensor, Tensor]:
        estimate, variance = self.around(self.denoiser.with_error, noisy, sigma, options)
        return estimate, variance

    def around(self, call: Any, noisy: Tensor, sigma: Sigma, options: dict[str, Any]) -> tuple[Tensor, ...]:
        """Make `call(noisy, sigma, **options)`, which returns a tuple of images, in the wrapper's own way."""
        raise NotImplementedError


def _forwarded(name: str) -> property:
    return property(lambda wrapper: getattr(wrapper.denoiser, name))


for _name in DECLARATIONS:
    setattr(Wrapper, _name, _forwarded(_name))
