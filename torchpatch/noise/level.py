"""The one place where a `sigma` argument is read."""

from torch import Tensor

from torchpatch.checks import Sigma, as_map
from torchpatch.noise.white import estimate_sigma


def resolve_sigma(sigma: Sigma, batch: Tensor) -> Tensor:
    """Return `sigma` as a 4-D tensor that broadcasts to `batch`. `None` is estimated, and carries no gradient."""
    return as_map(estimate_sigma(batch.detach()) if sigma is None else sigma, batch, "sigma")
