"""Hot and dead pixels are filled in for their neighbours' sake."""

import pytest
import torch

from torchpatch.denoisers.missing import interpolate_missing
from torchpatch.pipeline.defects import without_spikes


def scene_and_spikes():
    scene = 5000 + torch.randn(1, 3, 30, 40, generator=torch.Generator().manual_seed(0))
    spikes = torch.zeros_like(scene, dtype=torch.bool)
    spikes[0, 0, 0, 0] = spikes[0, 1, 29, 7] = spikes[0, 2, 10:12, 5:25] = True
    return scene, spikes


@pytest.mark.parametrize("has_hole", [False, True])
def test_spikes_are_filled_as_holes_are(has_hole):
    scene, spikes = scene_and_spikes()
    if has_hole:
        scene[0, 2, 12:20, 10:15] = torch.nan
    filled = without_spikes(scene.masked_fill(spikes, 60_000), spikes)
    torch.testing.assert_close(filled[~spikes], scene[~spikes], rtol=0, atol=0, equal_nan=True)
    expected = interpolate_missing(scene, scene.isfinite() & ~spikes)
    torch.testing.assert_close(filled[spikes], expected[spikes], rtol=0, atol=0.05)


def test_a_spike_with_no_data_near_it_keeps_its_value():
    scene, spikes = scene_and_spikes()
    lonely = scene.masked_fill(~spikes, torch.nan)
    torch.testing.assert_close(without_spikes(lonely, spikes), lonely, rtol=0, atol=0, equal_nan=True)
