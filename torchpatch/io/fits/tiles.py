"""Tile-compressed images, which are tables in the file. astropy sees only the cards that describe the coding.

A cube is coded by slabs, each as deep as a tile, so that it is never whole in memory.
"""

import io
import itertools
from collections.abc import Iterator

import numpy as np

from torchpatch.io import scratch
from torchpatch.io.fits.header import BLOCK, Header, join_data

_TABLE = r"XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|THEAP|T(TYPE|FORM)\d+"
_CODING = _TABLE + r"|Z(IMAGE|CMPTYPE|BITPIX|NAXIS\d*|TILE\d+|NAME\d+|VAL\d+|QUANTIZ|DITHER0|SCALE|ZERO|MASKCMP)"
_GZIP_TIME = np.arange(4, 8)  # its bytes in a gzip stream


def decompress(header: Header, data: scratch.Bytes, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Yield the planes as they are stored."""
    from astropy.io import fits

    primary = Header(()).with_values(SIMPLE=True, BITPIX=8, NAXIS=0, EXTEND=True)
    coding = header.select(_CODING + ("|ZBLANK" if header.get("ZBITPIX", 0) < 0 else ""))
    with scratch.as_file(bytes(primary) + bytes(coding), data) as file, fits.open(file, memmap=False) as units:
        if len(shape) == 2:
            yield np.asarray(units[1].data)
            return
        depth = _tile_shape(header, shape)[-3]
        for *outer, start in itertools.product(*map(range, shape[:-3]), range(0, shape[-3], depth)):
            yield from units[1].section[*outer, start : start + depth]


def compress(header: Header, planes: Iterator[np.ndarray], shape: tuple[int, ...]) -> tuple[Header, scratch.Bytes]:
    """Compress with no loss: floats are not quantised a second time."""
    tile, pages = _tile_shape(header, shape), (1, *shape)[-3]
    depth = (1, *tile)[-3]
    sizes, heaps = [], []
    for *_, start in itertools.product(*map(range, shape[:-3]), range(0, pages, depth)):
        slab = np.stack(list(itertools.islice(planes, min(depth, pages - start))))
        new, own_sizes, heap = _compress_slab(header, slab.reshape(*tile[:-3], *(-1, *shape[-2:])[-len(shape) :]), tile)
        sizes.append(own_sizes)
        heaps.append(scratch.stow(heap))
    lengths = np.concatenate(sizes)
    total = int(lengths.sum())
    form, dtype = ("P", ">i4") if total < 2**31 else ("Q", ">i8")
    table = np.stack([lengths, lengths.cumsum() - lengths], 1).astype(dtype)
    new = new.select(_CODING).with_values(
        NAXIS1=table[0].nbytes,
        NAXIS2=len(table),
        PCOUNT=total,
        TFORM1=f"1{form}B({lengths.max()})",
        **{f"ZNAXIS{axis}": size for axis, size in enumerate(shape[::-1], 1)},
        **{f"ZTILE{axis}": size for axis, size in enumerate(tile[::-1], 1)},
    )
    stale = "|ZHECKSUM|ZDATASUM" + ("|ZBLANK" if slab.dtype.kind == "f" else "")
    data = join_data([table.tobytes(), *(heap.data for heap in heaps)], table.nbytes + total)
    return Header(new.cards + header.select(_CODING + stale, matching=False).cards), data


def _tile_shape(header: Header, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The source's, within one slab."""
    stated = [header.get(f"ZTILE{axis}", 1 if axis > 1 else shape[-1]) for axis in range(len(shape), 0, -1)]
    return (1,) * (len(shape) - 3) + tuple(map(min, stated[-3:], shape[-3:]))


def _compress_slab(header: Header, slab: np.ndarray, tile: tuple[int, ...]) -> tuple[Header, np.ndarray, np.ndarray]:
    """Return astropy's header, the size of each tile, and their bytes."""
    from astropy.io import fits

    is_short = slab.dtype.kind != "f" and slab.itemsize <= 4
    method = "RICE_1" if is_short and not header.get("ZCMPTYPE", "").startswith("GZIP") else "GZIP_2"
    tile = tuple(map(min, tile, slab.shape))
    unit = fits.CompImageHDU(slab, compression_type=method, tile_shape=tile, quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(file := io.BytesIO())
    new = Header.of(written := file.getvalue()[BLOCK:])
    start, width, rows = len(bytes(new)), new.get("NAXIS1"), new.get("NAXIS2")
    sizes, offsets = np.frombuffer(written, f">i{width // 2}", 2 * rows, start).reshape(-1, 2).astype(np.int64).T
    heap = np.frombuffer(written, np.uint8, new.get("PCOUNT"), start + width * rows).copy()
    if method == "GZIP_2":  # so that a second run writes the same bytes
        heap[offsets[:, None] + _GZIP_TIME] = 0
    return new, sizes, heap
