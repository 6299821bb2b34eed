"""Loading the libraries for `denoise`, which is most of the time that a small file takes."""

import gc
import importlib
import sys
from importlib.util import find_spec


def load_libraries(*, for_default: bool) -> None:
    """Import them with the garbage collector off, and keep it away from them for good, at the exit too."""
    if "torch" in sys.modules:
        return
    gc.disable()
    try:
        if for_default and find_spec("numba"):
            importlib.import_module("torchpatch.backends.numba.ahead").compile_ahead()
        importlib.import_module("torchpatch.pipeline.arrays")
    finally:
        gc.freeze()
        gc.enable()
