"""A size past its limit is refused before anything is allocated, and the manual states each limit."""

from pathlib import Path

import pytest
import torch

import torchpatch as tp
from torchpatch import limits
from torchpatch.lightning import ResidualCNN

IMAGE = torch.zeros(1, 1, 8, 8)
CASES = [
    (tp.NLM, {}, "patch_size", limits.NLM_PATCH),
    (tp.NLM, {}, "search_size", limits.NLM_SEARCH),
    (tp.AdaptiveNLM, {}, "patch_size", limits.NLM_PATCH),
    (tp.AdaptiveNLM, {}, "search_size", limits.NLM_SEARCH),
    (tp.NonLocal, {"channels": 4}, "patch_size", limits.NLM_PATCH),
    (tp.NonLocal, {"channels": 4}, "search_size", limits.NLM_SEARCH),
    (tp.NonLocal, {"channels": 4}, "embedding_channels", limits.CHANNELS),
    (tp.NonLocal, {"channels": 4}, "value_channels", limits.CHANNELS),
    (tp.NonLocal, {"value_channels": 1}, "channels", limits.CHANNELS),
    (tp.CAWF, {}, "patch_size", limits.CAWF_PATCH),
    (tp.CAWF, {}, "search_size", limits.CAWF_SEARCH),
    (tp.CAWF, {"search_size": 99}, "num_patches", limits.CAWF_GROUP),
    (tp.RCR, {"segment_size": 400}, "patch_size", limits.RCR_PATCH),
    (tp.RCR, {}, "num_atoms", limits.RCR_ATOMS),
    (tp.RCR, {}, "iterations", limits.RCR_ITERATIONS),
    (tp.Deblur, {"denoiser": tp.NLM()}, "steps", limits.DEBLUR_STEPS),
    (tp.gaussian_psf, {"std": 1}, "size", limits.PSF_SIDE),
    (ResidualCNN, {"depth": 2}, "width", limits.NETWORK_WIDTH),
    (ResidualCNN, {"width": 1}, "depth", limits.NETWORK_DEPTH),
]


@pytest.mark.parametrize(("build", "others", "name", "limit"), CASES)
def test_the_limit_is_legal_and_more_is_refused_with_it(build, others, name, limit):
    build(**others, **{name: limit})
    for size in (limit + 2, 10**12 + 1):  # that many bytes could not be allocated
        with pytest.raises(ValueError, match=f"{name} must be .* to {limit}, got {size}"):
            build(**others, **{name: size})


@pytest.mark.parametrize("name", ["nlm", "adaptive_nlm", "cawf", "rcr"])
def test_the_functions_have_the_limits_of_their_modules(name):
    with pytest.raises(ValueError, match=r"patch_size must be .* to \d+, got 100001"):
        getattr(tp.functional, name)(IMAGE, 0.1, patch_size=100_001)


@pytest.mark.parametrize("psf", [tp.gaussian_psf, tp.disc_psf, tp.motion_psf])
def test_a_blur_far_beyond_any_image_is_refused(psf):
    with pytest.raises(ValueError, match=r"must be at most \d+ pixels"):
        psf(1e5)


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text(encoding="utf-8")
    assert [name for name, value in vars(limits).items() if name.isupper() and f"| {value:,} |" not in page] == []
