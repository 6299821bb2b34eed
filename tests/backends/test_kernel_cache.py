"""The kernels' disk cache, on a small kernel that calls a routine in another file."""

import importlib
import sys

import pytest

from torchpatch.backends.numba import cache

HEAD = "from torchpatch.backends.numba.runtime import kernel, routine\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Returns a function that imports the kernel afresh, and gives its result and whether it came from the cache."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "cache.py"))
    (tmp_path / "outer.py").write_text(HEAD + "from inner import part\n@kernel\ndef whole(x): return part(x)")

    def run(step=1):
        (tmp_path / "inner.py").write_text(HEAD + f"@routine\ndef part(x): return x + {step}")
        importlib.invalidate_caches()
        cache._sources_digest.cache_clear()
        whole = importlib.import_module("outer").whole
        result = whole(10)
        del sys.modules["outer"], sys.modules["inner"]
        return result, bool(whole.stats.cache_hits)

    yield run
    cache._sources_digest.cache_clear()


def test_a_change_to_an_imported_file_compiles_again(run):
    assert [run(), run(), run(2), run(2)] == [(11, False), (11, True), (12, False), (12, True)]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:40], lambda data: data[:-90] + bytes(40) + data[-50:]]
)
def test_a_damaged_file_is_replaced(run, tmp_path, suffix, damage):
    run()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [(11, False), (11, True)]


def test_a_failed_write_is_harmless_and_revives_no_old_code(run, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    run()
    monkeypatch.setattr(cache._CheckedFiles, "_save_data", full_disk)
    assert [run(2), run(2)] == [(12, False), (12, False)]
