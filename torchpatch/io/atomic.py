"""Writing a file whole or not at all."""

import os
import secrets
import shutil
import tempfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from torchpatch.io.errors import ImageFileError, describe

_EXISTS = "already exists (--overwrite, or overwrite=True in Python, replaces it)"


def identity(path: str | Path) -> object:
    """A value that is equal for all the names of one file."""
    try:
        status = Path(path).stat()
    except OSError:
        status = None
    if status is None or not status.st_ino:  # some network drives give every file the number 0
        return os.path.normcase(os.path.realpath(path))
    return status.st_dev, status.st_ino


def check_target(path: Path, *, overwrite: bool) -> None:
    if path.exists() and not path.is_file():
        raise ImageFileError.about(path, "is a folder" if path.is_dir() else "is not a regular file")
    if os.path.lexists(path) and not overwrite:
        raise ImageFileError.about(path, _EXISTS)


def check_writable(path: Path) -> None:
    """Find out now what `atomic_write` would meet, and leave nothing behind."""
    target = Path(os.path.realpath(path))
    folder = next(filter(os.path.lexists, target.parents), target)
    try:
        with tempfile.TemporaryFile(dir=folder):
            for name in target.relative_to(folder).parts:
                with suppress(FileNotFoundError):
                    (folder / name).lstat()  # it fails otherwise if the name is too long
    except OSError as error:
        cause = describe(error) if folder.is_dir() else f"{folder.name} is a file, not a folder"
        raise ImageFileError.about(path, f"cannot be written: {cause}") from error


def remove_drafts(paths: Iterable[Path]) -> None:
    """Remove the hidden files that a killed process has left in place of these."""
    prefixes = defaultdict(set)
    for target in (Path(os.path.realpath(path)) for path in paths):
        prefixes[target.parent].add(_draft_prefix(target))
    for folder, wanted in prefixes.items():
        with suppress(OSError):
            for draft in folder.glob(".torchpatch-*.part"):
                if draft.name.rpartition("-")[0] in wanted:
                    draft.unlink(missing_ok=True)


def _draft_prefix(target: Path) -> str:
    return f".torchpatch-{zlib.crc32(os.fsencode(target.name)):08x}"


@contextmanager
def atomic_write(path: Path, *, overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a hidden file beside `path`, which takes its name once it is complete and on the disk."""
    check_target(path, overwrite=overwrite)
    target = Path(os.path.realpath(path))  # write through a link instead of replacing it
    draft = target.with_name(f"{_draft_prefix(target)}-{secrets.token_hex(6)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("x+b") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            if not overwrite and _taken_meanwhile(draft, target):
                raise ImageFileError.about(path, _EXISTS)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except ImageFileError:
        raise
    except OSError as error:
        raise ImageFileError.about(path, f"cannot be written: {describe(error)}") from error


def _taken_meanwhile(draft: Path, target: Path) -> bool:
    """Claim the name with a hard link, which fails if another program got there first."""
    try:
        target.hardlink_to(draft)
    except OSError:  # also on file systems that have no hard links
        return os.path.lexists(target)
    return False
