"""What the docstrings' examples and the notebooks share with the tests."""

import gc

import pytest
import torch

collect_ignore = ["torchpatch/backends/triton"]  # it has no examples, and Triton exists only for Linux


@pytest.fixture(autouse=True)
def _seeded() -> None:
    torch.manual_seed(0)


def pytest_collection_finish() -> None:
    """The compilers make many objects, and each full collection of garbage would visit all that has been imported."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if item.path.suffix == ".ipynb":
            item.add_marker(pytest.mark.slow)
