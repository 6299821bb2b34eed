"""Codecs report through `logging`: both idle remarks and damage that they have stepped over."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def captured_log(name: str) -> Iterator[list[logging.LogRecord]]:
    """Collect this thread's records from a logger, instead of printing them."""
    records: list[logging.LogRecord] = []
    thread = threading.get_ident()

    def divert(record: logging.LogRecord) -> bool:
        if threading.get_ident() != thread:
            return True
        records.append(record)
        return False

    logger = logging.getLogger(name)
    logger.addFilter(divert)
    try:
        yield records
    finally:
        logger.removeFilter(divert)
