"""What the commands share: options, messages and the saving of figures."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

import torchpatch as tp
from torchpatch.extras import MissingExtraError, needs_extra
from torchpatch.heap import keep_freed_memory
from torchpatch.io.atomic import atomic_write, check_target, check_writable
from torchpatch.io.errors import ImageFileError, MetadataWarning, describe
from torchpatch.pipeline.methods import METHODS

if TYPE_CHECKING:
    import torch
    from matplotlib.figure import Figure

_FIGURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".pdf", ".svg")
MACHINE = "Machine"

Method = StrEnum("Method", {name: name for name in METHODS})  # type: ignore[misc]
MethodOption = Annotated[
    Method, typer.Option(metavar="NAME", help=f"One of {', '.join(METHODS)}. auto is the best, and nlm the fastest.")
]
Stripes = Annotated[
    Literal["columns", "rows", "both"] | None,
    typer.Option(metavar="WHICH", help="Take out the offsets of whole columns, rows or both."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
MaxPixels = Annotated[
    int, typer.Option(min=1, metavar="N", help="Refuse a file that claims more pixels.", rich_help_panel=MACHINE)
]
Device = Annotated[
    str,
    typer.Option(
        metavar="NAME", help="auto takes a GPU if there is one. Or cpu, cuda, mps, ...", rich_help_panel=MACHINE
    ),
]
Backend = Annotated[
    Literal["auto", "torch", "numba", "triton"],
    typer.Option(
        metavar="NAME", help="The kernels: auto, torch, numba (CPU) or triton (GPU).", rich_help_panel=MACHINE
    ),
]
Threads = Annotated[
    int | None,
    typer.Option(min=1, max=1024, metavar="N", help="CPU threads. By default, one a core.", rich_help_panel=MACHINE),
]


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter(f"must be finite and above 0, got {value}")
    return value


def say(message: str, *, err: bool = False) -> None:
    """Print one line. File names stay as typed, except for characters that would steer the terminal."""
    typer.echo(re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], message), err=err)


@dataclass
class Attempt:
    failed: bool = False


@contextmanager
def reported(subject: str | None = None, *, fatal: bool = True) -> Iterator[Attempt]:
    """Print a warning or a failure as one line. A fatal failure ends the command with status 1."""
    attempt = Attempt()
    with warnings.catch_warnings():
        warnings.simplefilter("always", MetadataWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}", err=True)
        try:
            yield attempt
        except (typer.Exit, BrokenPipeError):
            raise
        except (OSError, ValueError, RuntimeError, MemoryError, MissingExtraError) as error:
            prefix = "" if subject is None or isinstance(error, ImageFileError) else f"{subject}: "
            say(f"error: {prefix}{error if isinstance(error, OSError) else describe(error)}", err=True)
            if fatal:
                raise typer.Exit(1) from error
            attempt.failed = True


def set_up_torch(device: str, threads: int | None, backend: Backend = "auto") -> "torch.device":
    """Return the device to work on, and say so if it is a GPU. A device or a back end that cannot run is refused."""
    import torch

    from torchpatch.pipeline.devices import CPU, resolve_device

    keep_freed_memory()
    if threads is not None:
        torch.set_num_threads(threads)
    try:
        with using(backend):
            pass
    except (RuntimeError, ValueError) as error:
        raise typer.BadParameter(describe(error), param_hint="'--backend'") from error
    try:
        where = CPU if (device, backend) == ("auto", "numba") else resolve_device(device) or CPU
        torch.zeros(1, device=where).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # torch's kind depends on the device and the build
        cause = describe(error).split(". ")[0]
        raise typer.BadParameter(f"{device} cannot be used: {cause}", param_hint="'--device'") from error
    if where != CPU:
        name = f" ({torch.cuda.get_device_name(where)})" if where.type == "cuda" else ""
        say(f"Using the GPU {where}{name}. --device cpu declines it.", err=True)
    return where


def using(backend: Any) -> AbstractContextManager[object]:
    """`use_backend`, which checks the name itself."""
    return tp.use_backend(backend)


def check_figure_target(path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() not in _FIGURE_SUFFIXES:
        raise ImageFileError.about(path, f"the name must end in one of {', '.join(_FIGURE_SUFFIXES)}")
    check_writable(path)
    check_target(path, overwrite=overwrite)


def save_figure(figure: "Figure", path: Path, *, overwrite: bool) -> None:
    from matplotlib import pyplot

    try:
        with atomic_write(path, overwrite=overwrite) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
    finally:
        pyplot.close(figure)


def use_files_for_figures() -> None:
    """Load matplotlib with a back end that needs no display."""
    with needs_extra("plot"):
        import matplotlib

    matplotlib.use("agg")
