"""The manual's pool of processes, after a call in the parent on several threads."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

MANUAL = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
FIRST_CALL = "    torch.set_num_threads(2)\n    expected = [work(image) for image in images]\n    with multiprocessing"


@pytest.mark.parametrize("start", ["spawn", "fork"] if sys.platform == "linux" else ["spawn"])
def test_the_pool_finishes_with_the_same_results(tmp_path, start):
    code = re.search(r"```python\n(import multiprocessing.*?)```", MANUAL, re.DOTALL)[1]
    code = code.replace("    with multiprocessing", FIRST_CALL).replace('"spawn"', repr(start))
    (script := tmp_path / "pool.py").write_text(code + "    np.testing.assert_allclose(results, expected, rtol=1e-5)\n")
    subprocess.run([sys.executable, script], check=True, timeout=600)
