"""Small arrays and files for the tests."""

import struct
import warnings
import zlib

import numpy as np

from tests.support.images import add_noise, scene
from torchpatch.io import read_image, write_image


def random_pixels(shape, dtype="u1", seed=0):
    """Values from all over the dtype's range."""
    generator, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "f":
        return generator.normal(0, 1000, shape).astype(dtype)
    return np.frombuffer(generator.bytes(int(np.prod(shape)) * dtype.itemsize), dtype).reshape(shape).copy()


def photo(height=48, width=56, channels=1, sigma=15, seed=0):
    """An 8-bit scene, `(H, W)` or `(H, W, C)`. With `sigma=0` it is the clean one."""
    noisy = add_noise(255 * scene(height, width, channels)[0], sigma, seed)
    return noisy.round().clamp(0, 255).byte().movedim(0, -1).squeeze(-1).contiguous().numpy()


def flipped(picture):
    """Stands in for denoising: every page is turned upside down, so that a test knows what to expect."""
    return picture.with_colours([page.colour[::-1] for page in picture._pages])


def retyped(dtype):
    return lambda picture: picture.with_colours([page.colour.astype(dtype) for page in picture._pages], retyped=True)


def rewrite(path, change=lambda picture: picture, name=None):
    """Read a file, change it and write it. Return the new path, and the warnings as one text."""
    target = path.with_name(name or f"copy{''.join(path.suffixes)}")
    with warnings.catch_warnings(record=True, action="always") as caught:
        write_image(target, change(read_image(path)), overwrite=True)
    return target, "\n".join(str(warning.message).removeprefix(f"{target}: ") for warning in caught)


def rms(a, b):
    return float(np.sqrt(np.mean((np.asarray(a, float) - np.asarray(b, float)) ** 2)))


def png_bytes(width, height, rows, *, depth=8, interlace=0):
    """A grey PNG whose header need not agree with its rows."""
    header = struct.pack(">IIBBBBB", width, height, depth, 0, 0, 0, interlace)
    chunks = (b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND")
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
