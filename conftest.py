"""Seeds the docstrings' examples as well as the tests."""

import pytest
import torch

collect_ignore = ["torchpatch/backends/triton"]  # it has no examples, and Triton exists only for Linux


@pytest.fixture(autouse=True)
def _seeded() -> None:
    torch.manual_seed(0)
