"""The memory that long stacks and cubes of many bands take."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import nibabel
import numpy as np
import tifffile
import torch
from astropy.io import fits
from typer.testing import CliRunner

import torchpatch as tp
from benchmarks.protocol import in_new_process, peak_mib, print_table
from torchpatch.cli import app
from torchpatch.io import read_image, write_image
from torchpatch.io.scratch import long_stacks_on_disk

PAGES, SIDE = (40, 400), 384
BANDS, CUBE_SIDE = (100, 1000), 128


def _with_errors(path: Path, stack: np.ndarray) -> None:
    units = [fits.ImageHDU(stack, name="SCI"), fits.ImageHDU(np.sqrt(stack, dtype="f4"), name="ERR")]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path, checksum=True)


def _netpbm(path: Path, stack: np.ndarray) -> None:
    path.write_bytes(b"".join(b"P5 %d %d 65535\n" % (SIDE, SIDE) + page.astype(">u2").tobytes() for page in stack))


WRITERS: dict[str, tuple[str, Callable[[Path, np.ndarray], object]]] = {
    "TIFF": ("a.tif", tifffile.imwrite),
    "FITS, with errors and checksums": ("a.fits", _with_errors),
    "FITS, tile-compressed": ("a.fits.fz", lambda path, stack: fits.CompImageHDU(stack).writeto(path)),
    "NIfTI, gzip": ("a.nii.gz", lambda path, stack: nibabel.save(nibabel.Nifti1Image(stack.T, np.eye(4)), path)),
    "NumPy": ("a.npy", np.save),
    "NumPy, Fortran order, big-endian": ("a.npy", lambda path, stack: np.save(path, stack.astype(">u2", order="F"))),
    "NumPy archive": ("a.npz", np.savez),
    "PGM": ("a.pgm", _netpbm),
}


def memory(_: Path) -> None:
    print_table(
        f"Peak MiB of the whole `torchpatch denoise --method nlm --sigma 15` on 16-bit pages of {SIDE}×{SIDE}",
        ["Format", *(f"{pages} pages" for pages in PAGES), "Ratio"],
        _stack_rows(),
    )
    print_table(
        "Peak MiB that reading and writing such a stack add, with no denoising",
        ["Format", f"{PAGES[1]} pages, which hold {PAGES[1] * SIDE**2 >> 19} MiB"],
        ([format, round(_measure(format, PAGES[1], _copy_peak))] for format in WRITERS),
    )
    print_table(
        f"`tp.denoise` on a float32 cube of {CUBE_SIDE}×{CUBE_SIDE} pixels, with noise of sigma 30 that it estimates",
        ["Bands", "Cube, MiB", "Peak MiB beyond the start-up, the cube and its result", "RMS error"],
        (in_new_process(_cube_row, bands, torch.get_num_threads()) for bands in BANDS),
    )


def _stack_rows() -> Iterator[list[object]]:
    for format in WRITERS:
        few, many = (_measure(format, pages, _command_peak) for pages in PAGES)
        yield [format, round(few), round(many), many / few]


def _measure(format: str, pages: int, peak: Callable[[Path, int], float]) -> float:
    name, write = WRITERS[format]
    with tempfile.TemporaryDirectory() as folder:
        noise = np.random.default_rng(0).standard_normal((pages, SIDE, SIDE), np.float32)
        write(path := Path(folder, name), (np.linspace(100, 400, SIDE, dtype="f4") + 15 * noise).astype("u2"))
        return in_new_process(peak, path, torch.get_num_threads())


def _copy_peak(path: Path, _: int) -> float:
    """The command's peak is mostly torch's, which could hide a copy of the stack."""
    before = _reset_peak()
    with long_stacks_on_disk(), warnings.catch_warnings(action="ignore"):
        picture = read_image(path)
        flipped = picture.with_colours([page.colour[::-1] for page in picture.page_records])
        write_image(path.with_name(f"copy_{path.name}"), flipped)
    return peak_mib() - before


def _reset_peak() -> float:
    Path("/proc/self/clear_refs").write_text("5")
    return peak_mib()


def _command_peak(path: Path, threads: int) -> float:
    result = CliRunner().invoke(app, ["denoise", str(path), "--method=nlm", "--sigma=15", f"--threads={threads}"])
    if result.exit_code:
        raise RuntimeError(result.output) from result.exception
    return peak_mib()


def _cube_row(bands: int, threads: int) -> list[object]:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore")
    (rows, columns), random = np.mgrid[:CUBE_SIDE, :CUBE_SIDE], np.random.default_rng(0)

    def clean(band: int) -> np.ndarray:
        return 1000 + 300 * np.sin(columns / 9 + band / 20) * np.sin(rows / 7)

    cube = np.empty((CUBE_SIDE, CUBE_SIDE, bands), np.float32)
    for band in range(bands):
        cube[..., band] = random.normal(clean(band), 30)
    tp.denoise(cube[:32, :32, 0])  # loads the weights and the kernels
    before = _reset_peak()
    result = tp.denoise(cube, channel_axis=-1, progress=False)
    extra = peak_mib() - before - result.nbytes / 2**20
    error = np.sqrt(np.mean([np.mean((result[..., band] - clean(band)) ** 2) for band in range(bands)]))
    return [bands, round(cube.nbytes / 2**20), round(extra), float(error)]
