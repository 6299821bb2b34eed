"""A disk cache for kernels that never runs stale code, and never stops a program."""

import contextlib
import functools
import hashlib
import pickle
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys


class KernelCache(FunctionCache):
    """Numba's own cache watches only a kernel's file, not the files whose routines are compiled into it."""

    filler: "subprocess.Popen[bytes] | None" = None
    """Another process that is compiling the kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _sources_digest()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def is_empty(self) -> bool:
        return not self._cache_file._load_index()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports all of its compiler and SciPy, of which cached code needs only the allocator."""
        if self.filler is not None:
            self.filler.wait()
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full or read-only disk
            super().save_overload(signature, compiled)


class _CheckedFiles(IndexDataCacheFile):
    """A file that cannot be read counts as missing. So does one that holds other code than its index says."""

    def save(self, key: Any, data: Any) -> None:
        code = self._dump(data)
        super().save(key, (self._label(key, code), code))

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):  # damaged pickles raise errors of every kind
            label, code = super().load(key)
            if label == self._label(key, code):
                return pickle.loads(code)
        return None

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:
            return {}

    def _label(self, key: Any, code: bytes) -> tuple[Any, ...]:
        return self._source_stamp, key, hashlib.sha256(code).digest()


@functools.cache
def _sources_digest() -> bytes:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()
