"""A method that is damaged must fail, and not hand the input back."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchpatch.backends.inference import is_finite
from torchpatch.checks import Sigma
from torchpatch.denoisers.base import Denoiser
from torchpatch.denoisers.wrapper import Wrapper


def check_finite(name: str, results: Sequence[Tensor], given: Sequence[Tensor]) -> None:
    """Further on, NaN means that a pixel stays as it is. A method that was given one may return one."""
    if not all(is_finite(each).all() for each in results) and all(is_finite(each).all() for each in given):
        raise ValueError(f"the model {name} returned NaN or infinite values: its weights may be damaged")


class Checked(Wrapper):
    """Checks a denoiser's own result, before the safeguards of `Blind` can hide it."""

    def __init__(self, denoiser: Denoiser, name: str) -> None:
        super().__init__(denoiser)
        self.name = name

    def around(self, call: Any, noisy: Tensor, sigma: Sigma, options: dict[str, Any]) -> tuple[Tensor, ...]:
        results = call(noisy, sigma, **options)
        check_finite(self.name, results[:1], [noisy])
        return results
