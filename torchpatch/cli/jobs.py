"""Which files are read, and where each result goes."""

import itertools
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from torchpatch.cli.common import say
from torchpatch.io import ImageFileError, gzipped, list_images, unsupported
from torchpatch.io.atomic import check_target, check_writable, identity
from torchpatch.io.errors import RefusalError
from torchpatch.io.formats import format_of_content, suffix_of
from torchpatch.io.source import listed

_MARK = "_denoised"


@dataclass(frozen=True)
class Job:
    source: str
    """As it was typed."""
    target: Path
    named_by_user: bool = False
    """Whether the target's suffix chooses the format. Otherwise the source's format is kept, whatever its name."""


def plan_jobs(inputs: Sequence[str], output: str | None) -> tuple[list[Job], list[ImageFileError]]:
    """Return a job for each image, with targets that all differ, and the faults of any folders."""
    found: dict[tuple[object, str], str] = {}
    faults = []
    for name in inputs:
        try:
            for source in _images_in(name, beside=output is None) if Path(name).is_dir() else [name]:
                found.setdefault((identity(Path(source).parent), Path(source).name), source)
        except ImageFileError as error:
            faults.append(error)
    sources = list(found.values())
    if output is None:
        return [Job(source, _with_mark(Path(source), _MARK)) for source in sources], faults
    folder = Path(output)
    if len(inputs) == 1 and not Path(inputs[0]).is_dir() and not folder.is_dir() and not output.endswith(("/", os.sep)):
        return [Job(sources[0], folder, named_by_user=True)], faults
    if folder.exists() and not folder.is_dir():
        raise ImageFileError.about(output, "is a file, but several inputs need a folder")
    names = _distinct([Path(source).name for source in sources])
    return [Job(source, folder / name) for source, name in zip(sources, names, strict=True)], faults


def without_earlier_results(jobs: Sequence[Job]) -> list[Job]:
    """The second time, a shell's pattern such as `*.png` also matches what the first run wrote."""
    targets = {identity(job.target) for job in jobs if identity(job.target) != identity(job.source)}
    return [job for job in jobs if identity(job.source) not in targets]


def check_output(target: Path, inputs: set[object], *, overwrite: bool, own_source: str | None = None) -> None:
    """Refuse a target that would cost a file. With `overwrite`, an image may still replace its own source."""
    if own_source is not None and identity(target) == identity(own_source):
        if not overwrite:
            raise ImageFileError.about(target, "is the input (--overwrite replaces it)")
    elif identity(target) in inputs:
        raise ImageFileError.about(target, "is one of the inputs, so nothing is written over it")
    check_writable(target)
    check_target(target, overwrite=overwrite)


def _images_in(folder: str, *, beside: bool) -> list[str]:
    images = list_images(folder)
    if others := sorted(filter(_is_another_picture, set(Path(folder).iterdir()) - set(images))):
        kinds = listed(sorted(path.suffix.lower() or "no suffix" for path in others))
        count = "1 picture" if len(others) == 1 else f"{len(others):,} pictures"
        say(f"warning: {folder}: skipped {count} in other formats ({kinds}), such as {others[0].name}", err=True)
    if not images:
        raise ImageFileError.about(folder, "holds no images")
    earlier_results = {_with_mark(image, _MARK) for image in images} if beside else set()
    return [str(image) for image in images if image not in earlier_results]


def _is_another_picture(path: Path) -> bool:
    with suppress(OSError, RefusalError):
        if path.is_file() and not path.name.startswith("."):
            with path.open("rb") as file:
                start, _ = gzipped.start_of(file)
            is_archive = start.startswith(b"PK")  # as many documents are
            return unsupported.is_picture(start, path) or (format_of_content(start) is not None and not is_archive)
    return False


def _with_mark(path: Path, mark: str) -> Path:
    suffix = suffix_of(path)
    return path.parent / f"{path.name.removesuffix(suffix)}{mark}{suffix}"


def _distinct(names: list[str]) -> list[str]:
    """Number the names that repeat: `a.png`, `a_2.png`. Case is ignored, as some file systems do."""
    reserved = {name.casefold() for name in names}
    given: set[str] = set()
    distinct = []
    for name in names:
        if name.casefold() in given:
            numbered = (_with_mark(Path(name), f"_{number}").name for number in itertools.count(2))
            name = next(other for other in numbered if other.casefold() not in reserved)
            reserved.add(name.casefold())
        given.add(name.casefold())
        distinct.append(name)
    return distinct
