"""What the docstrings' examples and the notebooks share with the tests."""

import pytest
import torch

collect_ignore = ["torchpatch/backends/triton"]  # it has no examples, and Triton exists only for Linux


@pytest.fixture(autouse=True)
def _seeded() -> None:
    torch.manual_seed(0)


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if item.path.suffix == ".ipynb":
            item.add_marker(pytest.mark.slow)
