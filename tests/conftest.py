import os

import pytest
import torch
from hypothesis import settings

import torchpatch as tp

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"  # for the notebooks' own processes


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device for the contract suite, such as cuda")


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    with tp.use_backend(request.param):
        yield request.param


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)
