import threading

import pytest
import torch

from torchpatch.backends import threads


@pytest.fixture(params=["torch's", "our own"], autouse=True)
def _three_threads(request, monkeypatch):
    if request.param == "our own":
        monkeypatch.setattr(threads, "_torchs_openmp", lambda: None)
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_every_task_runs_once_and_three_run_together():
    done, together = [], threading.Barrier(3, timeout=60)
    threads.run_tasks(lambda task: (together.wait(), done.append(task)), range(30))
    assert sorted(done) == list(range(30))


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_an_error_reaches_the_caller_and_ends_the_work(error):
    started = []

    def work(task):
        started.append(task)
        raise error

    with pytest.raises(error):
        threads.run_tasks(work, range(100))
    assert len(started) <= 3
