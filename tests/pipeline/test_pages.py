"""`frames=` and `--frames`: which pages are searched together, and that it does no harm."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from scipy.ndimage import gaussian_filter, shift
from typer.testing import CliRunner

import torchpatch as tp
from torchpatch.cli import app
from torchpatch.cli.frames import find_sequences
from torchpatch.cli.jobs import Job
from torchpatch.denoisers.wiener_net.merging import merge_pages
from torchpatch.io import read_image, write_image
from torchpatch.ops.tracking import find_motion
from torchpatch.ops.volume_layout import to_montage

pytestmark = pytest.mark.slow

SIGMA = 10


def texture(seed=0, shape=(48, 48), blur=1.5):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur)
    return (120 + 20 * field / field.std()).astype(np.float32)


def noise(shape, seed=100):
    return np.random.default_rng(seed).normal(0, SIGMA, shape).astype(np.float32)


def gain(noisy, clean, sigma=SIGMA, **options):
    """Of each page over page by page, in dB."""
    results = tp.denoise(noisy, sigma, **options), tp.denoise(noisy, sigma, frames=1)
    joint, alone = (np.square(result - clean).mean((-2, -1)) for result in results)
    return 10 * np.log10(alone / joint)


class Recorder(tp.Denoiser):
    """Changes nothing, and notes each volume's pages by their rounded mean over 100."""

    takes_volumes = True

    def __init__(self):
        super().__init__()
        self.volumes, self.turned = [], []

    def forward(self, noisy, sigma=None, **_):
        if noisy.ndim == 5:
            self.volumes.append((noisy.mean((0, 1, 3, 4)) / 100).round().int().tolist())
            self.turned.append(self.isotropic)
        return noisy


def numbered(*shape):
    return 100 * np.arange(np.prod(shape), dtype=np.float32).reshape(*shape, 1, 1) + noise((*shape, 48, 48))


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_auto_follows_motion(sigma):
    wide = texture(shape=(64, 80))
    clean = np.stack([wide[:, 2 * step : 2 * step + 64] for step in range(6)])
    assert gain(clean + noise(clean.shape), clean, sigma).min() > 1


def test_a_named_method_works_page_by_page_unless_asked():
    noisy = texture() + noise((3, 48, 48))
    alone = np.stack([tp.denoise(page, SIGMA, method="cascade") for page in noisy])
    np.testing.assert_array_equal(tp.denoise(noisy, SIGMA, method="cascade"), alone)
    joint = tp.denoise(noisy, SIGMA, method="cascade", frames=3)
    pages, cascade = torch.from_numpy(noisy), tp.Cascade()
    expected = cascade(pages[None, None], SIGMA, **cascade.image_statistics(pages[None, 1:2]))
    np.testing.assert_allclose(joint, expected[0, 0].detach(), atol=1e-3)


def test_unrelated_pages_and_flicker_cost_nothing():
    unrelated = np.stack([texture(seed, blur=1 + seed / 2) for seed in range(6)])
    flicker = texture() * np.float32([1, 0.6, 1.1, 0.5, 0.9, 0.3])[:, None, None]
    for clean in (unrelated, flicker):
        assert gain(clean + noise(clean.shape), clean).mean() > -0.05


@pytest.mark.parametrize(("height", "page"), [(5, 4), (10, 0)])
def test_an_event_stays_in_its_frame(height, page):
    steps = np.arange(72) % 24 - 12
    spot = height * SIGMA * np.exp(-(steps[:, None] ** 2 + steps**2) / 4.5)
    quiet = texture(shape=(72, 72)) + noise((9, 72, 72))
    noisy = quiet.copy()
    noisy[page] += spot
    kept = (tp.denoise(noisy, SIGMA) - tp.denoise(quiet, SIGMA))[:, 12::24, 12::24].mean((1, 2)) / spot.max()
    assert kept[page] > 0.85
    assert np.abs(np.delete(kept, page)).max() < 0.03


@pytest.mark.parametrize("sigma", [SIGMA, None])
@pytest.mark.parametrize("drift", [0, 2])
def test_noise_that_repeats_is_not_taken_for_signal(sigma, drift):
    pattern = np.stack([np.roll(noise((64, 64), 1), drift * page, 1) for page in range(3)])
    noisy = texture(shape=(64, 64), blur=3) + 0.7 * (pattern + noise(pattern.shape))
    np.testing.assert_array_equal(tp.denoise(noisy, sigma), tp.denoise(noisy, sigma, frames=1))


def test_a_faint_pattern_on_a_smooth_scene_shortens_the_span():
    clean = np.stack([texture(shape=(96, 96), blur=8)] * 7)
    noisy = clean + 0.14**0.5 * noise((96, 96), 1) + 0.86**0.5 * noise(clean.shape)
    assert gain(noisy, clean).mean() > -0.05


def test_a_level_that_was_estimated_too_low_is_corrected():
    clean = torch.from_numpy(texture(shape=(64, 64), blur=3)).expand(1, 1, 4, -1, -1)
    montage = to_montage(clean + 1.5 * torch.from_numpy(noise((4, 64, 64))))
    motion, sigma = find_motion(montage, 4, 4), torch.full((1, 1, 1, 1), float(SIGMA))
    trusted, corrected = (merge_pages(montage, sigma, motion, is_estimated=each) for each in (False, True))
    assert corrected.shortfall.mean() == pytest.approx(1.5, abs=0.12)
    assert corrected.sigma.mean() < 0.6 * SIGMA < 0.9 * SIGMA < trusted.sigma.mean()


def test_a_faint_change_of_brightness_is_kept():
    steps = np.float32([0, 0, 0.2, 0, 0]) * SIGMA
    clean = texture(shape=(64, 64), blur=6) + steps[:, None, None]
    assert np.abs((tp.denoise(clean + noise(clean.shape), SIGMA) - clean).mean((1, 2))).max() < 0.05 * SIGMA


def test_every_page_gains_at_a_cut_or_while_the_sample_bleaches():
    cut = np.stack([texture(page // 3) for page in range(6)])
    for clean in (cut, texture() * np.linspace(1, 0.4, 6, dtype=np.float32)[:, None, None]):
        assert gain(clean + noise(clean.shape), clean).min() > 1


def test_duplicated_and_blank_pages_are_left_out_and_a_jump_in_noise_cuts():
    pages, recorder = numbered(8), Recorder()
    pages[2], pages[3] = pages[0], np.nan
    tp.denoise(pages, [SIGMA] * 6 + [2 * SIGMA] * 2, method=recorder, frames=5)
    assert recorder.volumes == [[0, 1, 4, 5], [6, 7]]


def test_the_search_follows_the_files_axes(tmp_path):
    recorder = Recorder()
    tifffile.imwrite(tmp_path / "a.tif", numbered(2, 2, 2), imagej=True, metadata={"axes": "TZCYX"})
    tp.denoise(read_image(tmp_path / "a.tif"), SIGMA, method=recorder, frames=3)
    assert sorted(recorder.volumes) == [[0, 2], [1, 3], [4, 6], [5, 7]]
    recorder.volumes.clear()
    tifffile.imwrite(tmp_path / "b.tif", numbered(2, 2), photometric="minisblack", metadata={"axes": "TRYX"})
    tp.denoise(read_image(tmp_path / "b.tif"), SIGMA, method=recorder, frames=3)
    assert sorted(recorder.volumes) == [[0, 2], [1, 3]]


@pytest.mark.parametrize(("axis", "spacing", "turned"), [("Z", 1, True), ("Z", 5, False), ("T", 1, False)])
def test_only_a_volume_of_even_voxels_is_sliced_along_every_axis(tmp_path, axis, spacing, turned):
    volume, recorder = texture(shape=(16, 48, 48)) + noise((16, 48, 48)), Recorder()
    metadata = {"axes": f"{axis}YX", "spacing": spacing}
    tifffile.imwrite(tmp_path / "a.tif", volume, imagej=True, resolution=(1, 1), metadata=metadata)
    tp.denoise(read_image(tmp_path / "a.tif"), SIGMA, method=recorder, frames=13)
    assert recorder.turned == [turned]


def test_a_long_stack_goes_through_in_short_windows():
    pages, recorder = numbered(50), Recorder()
    tp.denoise(pages, SIGMA, method=recorder, frames=5)
    assert max(map(len, recorder.volumes)) <= 11
    assert set().union(*recorder.volumes) == set(range(50))


def test_one_bar_counts_every_page_once(monkeypatch):
    bars = []

    @contextmanager
    def bar(label, total, enabled):
        bars.append((total, []))
        yield bars[-1][1].append

    monkeypatch.setattr("torchpatch.pipeline.arrays.progress_bar", bar)
    tp.denoise(numbered(20), SIGMA, method=Recorder(), frames=5)
    ((total, steps),) = bars
    assert sum(steps) == total == 20 * 48 * 48


@pytest.mark.parametrize("method", ["nlm", "wdm-nlm", "cawf"])
def test_named_methods_search_real_noise_when_asked(method):
    clean = np.stack([texture(shape=(64, 64))] * 4)
    noisy = np.random.default_rng(0).poisson(clean).astype(np.float32)
    joint, alone = (tp.denoise(noisy, method=method, frames=frames) - clean for frames in (4, None))
    assert joint.std() < 0.95 * alone.std()


def test_holes_and_nodata_across_tiles():
    clean = np.stack([texture(shape=(40, 100))] * 3)
    noisy = clean + noise(clean.shape)
    noisy[0, 5:8, 5:8], noisy[1, 20:30, 40:60] = np.nan, -1
    result = tp.denoise(noisy, nodata=-1, tile_size=60, margin=12)
    np.testing.assert_array_equal(result == -1, noisy == -1)
    assert np.abs(result - clean)[noisy != -1].max() < 4 * SIGMA
    assert (result - clean)[2].std() < SIGMA / 2


def test_what_cannot_be_searched_says_so():
    with pytest.raises(ValueError, match="rcr has no 3-D form"):
        tp.denoise(numbered(2), SIGMA, method="rcr", frames=2)
    with pytest.raises(ValueError, match="frames must be 1 for a tensor"):
        tp.denoise(torch.rand(2, 1, 8, 8), frames=2)
    with pytest.raises(ValueError, match="frames must be an integer"):
        tp.denoise(numbered(2), frames=0)


def test_numbered_files_are_grouped_by_the_number_that_counts_frames():
    names = ["t10_c1.png", "t9_c1.png", "t9_c2.png", "t8_c1.png", "cover.png", "other/t7_c1.png"]
    found = [[job.source for job in jobs] for jobs in find_sequences([Job(name, Path()) for name in names])]
    assert found == [["t8_c1.png", "t9_c1.png", "t10_c1.png"], ["t9_c2.png"], ["cover.png"], ["other/t7_c1.png"]]


def test_a_folder_of_frames_with_a_broken_one(tmp_path):
    clean = texture(shape=(32, 32))
    noisy = (clean + noise((18, 32, 32))).round().astype(np.uint8)
    for number, frame in enumerate(noisy):
        write_image(tmp_path / "in" / f"{number}.png", frame)
    (tmp_path / "in" / "5.png").write_bytes(b"broken")
    arguments = [tmp_path / "in", "-o", tmp_path / "out", "--frames", 5, "--sigma", SIGMA / 2, "--strength", 2]
    result = CliRunner().invoke(app, ["denoise", *map(str, arguments)])
    assert result.exit_code == 1
    assert "17 frames" in result.output
    assert "scaled by 2" in result.output
    errors = [(read_image(path).pixels - clean).std() for path in (tmp_path / "out").iterdir()]
    assert len(errors) == 17
    assert max(errors) < 0.92 * (tp.denoise(noisy[0], SIGMA) - clean).std()


def test_two_levels_of_noise_in_turn_are_two_sequences():
    recorder = Recorder()
    tp.denoise(numbered(6), [SIGMA, 2 * SIGMA] * 3, method=recorder, frames=5)
    assert recorder.volumes == [[0, 2, 4], [1, 3, 5]]


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_a_faint_brief_event_is_kept_as_well_as_page_by_page(sigma):
    steps = np.arange(96) % 24 - 12
    spots = np.exp(-(steps[:, None] ** 2 + steps**2) / 18)
    clean = np.stack([texture(shape=(96, 96), blur=5)] * 9)
    clean[4] += 1.5 * SIGMA * spots
    joint, alone = (tp.denoise(clean + noise(clean.shape), sigma, frames=frames) for frames in (None, 1))
    kept = [((each[4] - each[[1, 7]].mean(0)) * spots).sum() for each in (joint, alone)]
    assert kept[0] >= kept[1] > 0.5 * 1.5 * SIGMA * (spots**2).sum()
    assert (joint - clean).std() < 0.75 * (alone - clean).std()


@pytest.mark.parametrize("name", ["two channels in turn", "registered", "growing"])
def test_a_movie_whose_noise_differs_by_page_beats_page_by_page(name):
    clean, white = np.stack([texture(shape=(80, 80), blur=4)] * 8), noise((8, 80, 80))
    if name == "registered":
        white[1::2] = [
            shift(page, (0.5, 0.2 + step / 10), order=1, mode="wrap") for step, page in enumerate(white[1::2])
        ]
    elif name == "growing":
        white *= np.linspace(0.4, 3, 8)[:, None, None]
    else:
        clean[1::2], white[::2], white[1::2] = 0.2 * clean[1::2], 2 * white[::2], 0.3 * white[1::2]
    together, alone = tp.denoise(clean + white), np.stack([tp.denoise(page) for page in clean + white])
    assert (together - clean).std() < 0.95 * (alone - clean).std() < 0.5 * white.std()
