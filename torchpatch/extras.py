"""Imports that need an optional extra."""

from collections.abc import Iterator
from contextlib import contextmanager


class MissingExtraError(ImportError):
    """An optional dependency is not installed; the message holds the command that installs it."""


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import inside the block into a message with the command that installs `extra`."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{error.name} is not installed: it comes with torchpatch's '{extra}' extra. "
            f'Run: pip install "torchpatch[{extra}]" (in a clone: pip install ".[{extra}]")',
            name=error.name,
        ) from error
