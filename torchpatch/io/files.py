"""Reading, writing and listing image files."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from torchpatch.extras import MissingExtraError
from torchpatch.io import gzipped, unsupported
from torchpatch.io.errors import MAX_PIXELS, ImageFileError, MetadataWarning, RefusalError, describe
from torchpatch.io.format import Format
from torchpatch.io.formats import FORMATS, format_for_writing, format_of_content, format_of_name
from torchpatch.io.logs import quietly
from torchpatch.io.metadata import Metadata
from torchpatch.io.output import plan_output
from torchpatch.io.picture import Page, Picture, cast, check_array
from torchpatch.io.source import Destination

if TYPE_CHECKING:
    from torch import Tensor


def read_image(
    path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS, extensions: str | int | Sequence[str | int] = ()
) -> Picture:
    """Read an image file. Its content decides the format, not its name.

    Args:
        path: A file in one of the formats that the manual's page on files lists.
        max_pixels: A file whose header claims more pixels, over all its pages, is refused before it is decoded.
        extensions: The images of a FITS file that become pages: each a name such as `"SCI"`, a name and a version
            such as `"SCI,2"`, or a number from 0. By default they are those that hold science data.

    Returns:
        The picture that a viewer shows, at the file's own depth. `.pixels` is its array, and `.to_tensor()` a batch.

    Raises:
        ImageFileError: The file is missing, damaged, too large or no image.
    """
    wanted = [extensions] if isinstance(extensions, str | int) else extensions
    try:
        if Path(path).exists() and not Path(path).is_file():
            raise RefusalError("is a folder" if Path(path).is_dir() else "is not a regular file")
        with Path(path).open("rb") as file:
            picture = _read(file, Path(path), max_pixels, wanted)
    except (RefusalError, MissingExtraError, OSError, MemoryError) as error:
        raise ImageFileError.about(path, describe(error)) from error
    dtypes = tuple(page.colour.dtype for page in picture._pages)
    return replace(picture, _source=replace(picture._source, path=Path(path).absolute(), dtypes=dtypes))


def write_image(
    path: str | os.PathLike[str],
    image: "Picture | np.ndarray | Tensor",
    *,
    overwrite: bool = False,
    format: str | None = None,
) -> None:
    """Write an image file, whole or not at all. Missing folders are made.

    Args:
        path: Where to write. Its suffix chooses the format.
        image: A `Picture`, which keeps its depth, alpha and metadata; an array, laid out as for `Picture.from_array`;
            or a tensor, `(H, W)`, `(C, H, W)` or `(pages, C, H, W)`. TIFF, FITS, NIfTI and NumPy's files keep
            its floats. The other formats take them as 0 to 1, and round and clamp them to 8 bits.
        overwrite: Whether to replace a file that exists.
        format: A format's name, such as `"PNG"`, `"TIFF"` or `"FITS"`, whatever the suffix says.

    Raises:
        ImageFileError: The file exists or cannot be written, its format would lose pages, depth or channels,
            or it is the picture's own source and would hold less than before.

    Example:
        >>> import tempfile, torch
        >>> from torchpatch.io import read_image, write_image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/grey.png", torch.full((3, 4, 6), 0.2))
        ...     read_image(f"{folder}/grey.png")
        Picture(format='PNG', pages=1, height=4, width=6, channels=3, alpha=False, dtype=uint8)
    """
    path = Path(path)
    chosen = format_for_writing(path, format)
    output = plan_output(image if isinstance(image, Picture) else _as_picture(image, chosen), Destination(path), chosen)
    output.write(overwrite=overwrite)
    for note in output.notes:
        warnings.warn(f"{path}: {note}", MetadataWarning, stacklevel=2)


def list_images(folder: str | os.PathLike[str], *, recursive: bool = False) -> list[Path]:
    """Return a folder's image files, known by their suffixes and sorted by path. Hidden files are left out."""
    try:
        entries = sorted(entry for entry in Path(folder).iterdir() if not entry.name.startswith("."))
    except OSError as error:
        raise ImageFileError.about(folder, describe(error)) from error
    images = []
    for entry in entries:
        if not entry.is_dir():
            images += [entry] if format_of_name(entry) else []
        elif recursive and not entry.is_symlink():
            images += list_images(entry, recursive=True)
    return images


def _read(file: BinaryIO, path: Path, max_pixels: int, extensions: Sequence[str | int]) -> Picture:
    start, compressed = gzipped.start_of(file)
    format = format_of_content(start)
    unsupported.refuse(start, path, format.name if format else None)
    if format is None:
        names = ", ".join(known.name for known in FORMATS)
        raise RefusalError(f"is not an image in a known format ({names})" if start or compressed else "is empty")
    if compressed and not format.gzip:
        raise RefusalError(f"is a {format.name} file compressed with gzip: unpack it first")
    format.load_library()
    try:
        with quietly():
            stream = gzipped.reading(file, compressed)
            if not extensions:
                return replace(format.read(stream, max_pixels), format=format.name)
            if format.read_extensions is None:
                raise RefusalError(f"is a {format.name} file, which has no extensions to choose from")
            return replace(format.read_extensions(stream, max_pixels, extensions), format=format.name)
    except (RefusalError, MemoryError):
        raise
    except Exception as error:  # on damaged input, decoders raise errors of every kind
        raise RefusalError(f"is a truncated or damaged {format.name} file: {describe(error)}") from error


def _as_picture(image: "np.ndarray | Tensor", format: Format) -> Picture:
    def at_depth(array: np.ndarray) -> np.ndarray:
        check_array(array)
        quantise = array.dtype.kind == "f" and not format.general
        return cast(255 * array.astype(np.float64), np.dtype(np.uint8)) if quantise else array

    if isinstance(image, np.ndarray):
        return Picture.from_array(at_depth(image))
    import torch

    if not isinstance(image, torch.Tensor):
        raise TypeError(f"image must be a Picture, an array or a tensor, got {type(image).__name__}")
    array = at_depth((image.float() if image.dtype == torch.bfloat16 else image).numpy(force=True))
    batch = array[None, None] if array.ndim == 2 else array.reshape(-1, *array.shape[-3:])
    colours = 3 if batch.shape[1] == 4 else batch.shape[1]
    return Picture(tuple(Page.from_stored(np.moveaxis(page, 0, -1), colours, Metadata()) for page in batch))
