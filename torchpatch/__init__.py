"""Fast, differentiable patch-based image denoisers for PyTorch."""

import lazy_loader

from torchpatch import old_paths
from torchpatch.version import __version__ as __version__

old_paths.install()

# The public names are listed in __init__.pyi and load on first use, so `torchpatch --help` never waits for torch.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("plot")  # it needs an extra, and `import *` and `help` load every name that is listed


def __dir__() -> list[str]:
    return __all__
