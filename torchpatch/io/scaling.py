"""FITS and NIfTI store `(value - intercept) / slope`. In memory, pixels are the values that their users see."""

import math
from dataclasses import dataclass

import numpy as np

from torchpatch.io.picture import Page, cast

_LARGEST_INTERCEPT_FOR_FLOAT32 = 2**17  # in steps, so that rounding to float32 moves a value by far less than one


@dataclass(frozen=True)
class Scaling:
    dtype: np.dtype
    """As stored, with its byte order."""
    slope: float = 1
    intercept: float = 0
    blank: int | None = None
    """The stored integer that means "no data"."""

    @property
    def dtype_in_memory(self) -> np.dtype:
        stored = self.dtype.newbyteorder("=")
        if self.slope == 1 and self.intercept == 0:
            return stored
        if self.slope == 1 and stored.kind != "f" and self.intercept == sign_offset(stored):
            return np.dtype(f"{'u' if stored.kind == 'i' else 'i'}{stored.itemsize}")
        is_short = stored.itemsize <= 2 and 1e-30 < abs(self.slope) < 1e30
        return np.dtype(
            "f4" if is_short and abs(self.intercept / self.slope) <= _LARGEST_INTERCEPT_FOR_FLOAT32 else "f8"
        )

    @property
    def nodata(self) -> float | None:
        if self.dtype_in_memory.kind == "f":
            return math.nan
        return None if self.blank is None else self.blank + int(self.intercept)

    def values(self, stored: np.ndarray) -> np.ndarray:
        dtype = self.dtype_in_memory
        if self.slope == 1 and self.intercept == 0:
            return stored.astype(dtype, copy=False)
        if dtype.kind != "f":
            return _with_other_sign(stored, dtype)
        values = (stored.astype(np.float64) * self.slope + self.intercept).astype(dtype, copy=False)
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values

    def stored(self, page: Page) -> np.ndarray:
        """Return a page's samples, `(H, W, C)`, with its holes marked in this way of storing them."""
        values = page.samples
        if self.dtype.kind == "f":
            if page.nodata is not None and not math.isnan(page.nodata):
                values = np.where(values == page.nodata, np.nan, values)
            is_scaled = self.slope != 1 or self.intercept != 0
            return ((values - self.intercept) / self.slope if is_scaled else values).astype(self.dtype)
        if values.dtype.kind != "f":
            return _with_other_sign(values, self.dtype) if self.intercept else values.astype(self.dtype)
        steps = (values.astype(np.float64) - self.intercept) / self.slope
        if self.blank is None:
            return cast(steps, self.dtype)
        holes = np.isnan(steps)
        stored = cast(np.where(holes, self.blank, steps), self.dtype)
        stored[(stored == self.blank) & ~holes] = self.blank + (1 if self.blank < np.iinfo(self.dtype).max else -1)
        return stored


def sign_offset(stored: np.dtype) -> int:
    """The intercept with which a signed type holds unsigned values, or the other way round."""
    return 2 ** (8 * stored.itemsize - 1) * (1 if stored.kind == "i" else -1)


def _with_other_sign(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    bits = np.dtype(f"u{dtype.itemsize}")
    return (values.astype(bits) ^ bits.type(2 ** (8 * dtype.itemsize - 1))).astype(dtype)
