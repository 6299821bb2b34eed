import subprocess
import sys

import pytest

PROGRAM = """
import sys, torch, torchpatch as tp
noisy = torch.linspace(0, 1, 48) + 0.1 * torch.randn(1, 3, 48, 48)
direct = tp.denoise(noisy)
assert "torch._dynamo" not in sys.modules
tp.NLM()(noisy.requires_grad_(), 0.1).sum().backward()
assert noisy.grad.any()
import torch._dynamo
assert torch.equal(tp.denoise(noisy), direct)
"""


@pytest.mark.slow
def test_denoising_needs_no_compiler_and_gives_the_same_result_with_it():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)
