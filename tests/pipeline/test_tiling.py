import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpatch as tp
from tests.support.files import photo
from torchpatch.ops.grid import mirror_pad
from torchpatch.pipeline.methods import METHODS
from torchpatch.pipeline.pages import NoisyPage
from torchpatch.pipeline.tiling import plan_tiles


@given(*[st.integers(1, 70)] * 3, st.integers(0, 9), st.integers(1, 8))
def test_tiles_cover_once_start_on_the_grid_and_reproduce_a_local_filter(height, width, size, reach, period):
    def local_sum(image):
        side = 2 * reach + 1
        return mirror_pad(image, reach).unfold(2, side, 1).sum(-1).unfold(3, side, 1).sum(-1)

    image = torch.randint(100, (1, 1, height, width)).double()
    result = torch.full_like(image, torch.nan)
    tiles = plan_tiles(height, width, size=size + 3, reach=reach, period=period)
    for tile in tiles:
        assert tile.rows.read.start % period == tile.columns.read.start % period == 0
        assert tile.area <= (size + 1 + 2 * period) ** 2
        tile.write(result, local_sum(tile.read(image)))
    assert sum(tile.area for tile in tiles) == height * width
    assert torch.equal(result, local_sum(image))


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [15, None])
@pytest.mark.parametrize("method", METHODS[1:])
def test_tiled_equals_untiled(method, sigma):
    if method == "rcr":  # over its ten iterations, the input's last bit can change a whole segment's dictionary
        method = tp.RCR(iterations=1)
    noisy = photo(24, 400).astype(np.float32)
    whole, tiled = (tp.denoise(noisy, sigma, method=method, tile_size=size) for size in (400, 200))
    # Rounding can flip a tie between patches here and there. A seam would move a whole column.
    assert np.median(np.abs(tiled - whole), axis=0).max() < 0.1


@pytest.mark.parametrize(
    ("method", "width", "count"), [(tp.WienerNet, 800, 1), (tp.WienerNet, 900, 2), (tp.NLM, 800, 2)]
)
def test_the_default_method_takes_wider_tiles(method, width, count):
    denoiser, calls = method(), []
    denoiser.register_forward_hook(lambda *_: calls.append(None))
    tp.denoise(photo(16, width), 15, method=denoiser)
    assert len(calls) == count


def test_maps_are_cut_with_the_tiles():
    noisy = photo(70, 90).astype(np.float32)
    for sigma in (np.linspace(0, 30, 90), np.linspace(0, 30, 70)[:, None], np.abs(noisy - 100) / 4):
        whole, tiled = (tp.denoise(noisy, sigma, method="nlm", tile_size=size) for size in (90, 32))
        np.testing.assert_allclose(tiled, whole, atol=0.01)


def test_a_tile_inside_a_hole_is_filled():
    noisy = photo(16, 600).astype(np.float32)
    noisy[:, 40:] = np.nan
    filled = tp.denoise(noisy, 15, tile_size=128)
    assert np.nanmin(noisy) <= filled.min() <= filled.max() <= np.nanmax(noisy)


@pytest.mark.parametrize(("places", "found"), [([3], ()), ([3, 2900], (5000.0,))])
def test_a_sentinel_is_counted_over_all_the_pieces_of_a_page(places, found):
    pixels = torch.from_numpy(photo(8, 3000).astype(np.float32))[None]
    pixels[0, 2, places] = 5000
    assert NoisyPage(pixels, pixels).with_sentinels().nodata == found
