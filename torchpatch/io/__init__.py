"""Read and write image files, keeping their depth, alpha, pages and metadata. What a copy cannot hold is named.

Nothing here loads torch until a tensor is asked for, nor a codec until a file is.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
