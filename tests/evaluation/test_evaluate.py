"""`tp.evaluate`."""

import csv
import io
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch import nn
from torchvision.transforms.functional import gaussian_blur

import torchpatch as tp
from tests.support.images import add_noise, scene

CLEAN = scene(96, 96)
NOISY = add_noise(CLEAN, 0.1)


def blur(image):
    return gaussian_blur(image, 5, 1.0)


def cheats(noisy):
    random = np.random.default_rng(0)
    return {
        "identity": lambda image: image,
        "more noise": lambda image, sigma: image + sigma * torch.tensor(random.normal(size=image.shape)).float(),
        "heavy blur": lambda image: gaussian_blur(image, 25, 5.0),
        "steps": lambda image, sigma: (image / sigma).round() * sigma,
        "stored input": lambda _: noisy,
        "nearly stored input": lambda image: noisy.lerp(image, 0.01),
        "in place": lambda image: image.mul_(0.999),
    }


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.1, None], ids=["given", "estimated"])
def test_the_estimate_follows_the_true_psnr_and_no_cheat_wins(sigma):
    methods = cheats(NOISY) | {"nlm": tp.NLM(), "blur": blur}
    result = tp.evaluate(methods, NOISY, sigma=sigma)
    assert (result.best, result["nlm"].psnr) == ("nlm", None)
    assert result["more noise"].estimated_psnr < result["identity"].estimated_psnr - 2.5
    truth = tp.evaluate(methods, NOISY, sigma=sigma, clean=CLEAN)
    for name in methods:
        assert result[name].estimated_psnr == pytest.approx(truth[name].psnr, abs=1), name


def test_a_method_that_beats_the_default_is_ranked_above_it():
    tile = 0.5 + 0.1 * torch.randn(1, 1, 8, 96)  # it repeats further apart than the default searches

    def mean_of_repeats(image):
        return image.unflatten(3, (-1, 96)).mean(3).repeat(1, 1, 1, 6)

    clean = torch.cat([tile, tile.flip(3), tile.roll(40, 3)], 2).repeat(1, 1, 1, 6)
    methods, noisy = {"default": "auto", "repeats": mean_of_repeats}, add_noise(clean, 0.1)
    truth = tp.evaluate(methods, noisy, sigma=0.1, clean=clean)
    assert truth["repeats"].psnr > truth["default"].psnr + 1
    assert tp.evaluate(methods, noisy, sigma=0.1).best == "repeats"


@pytest.mark.slow
def test_correlated_noise_is_not_taken_for_detail():
    clean = scene(128, 128)
    noisy = clean + 0.2 * blur(torch.randn(clean.shape))
    methods = cheats(noisy) | {"for white noise": tp.NLM(), "blind": tp.Blind(tp.NLM())}
    for sigma in (None, tp.NoiseModel.estimate(noisy)):
        result = tp.evaluate(methods, noisy, sigma=sigma, clean=clean)
        choice = max(methods, key=lambda name: result[name].estimated_psnr)
        assert result[choice].psnr > result[result.best].psnr - 0.3
        assert choice in ("blind", "for white noise")


def test_rounding_does_not_hide_faint_noise_from_the_probe():
    noisy = add_noise(255 * CLEAN, 0.7).round()
    result = tp.evaluate({"rounding": lambda image: image.round(), "identity": nn.Identity()}, noisy, sigma=0.76)
    assert result["rounding"].estimated_psnr == pytest.approx(result["identity"].estimated_psnr, abs=0.3)


def test_an_unsure_model_does_not_favour_doing_little():
    model = tp.NoiseModel.estimate(NOISY)
    cautious = replace(model, sigmas=model.sigmas / 2, upper=2 * model.sigmas, sure=~model.sure)
    methods = {"identity": nn.Identity(), "nlm": lambda image: tp.NLM()(image, 0.1)}
    assert tp.evaluate(methods, NOISY, sigma=cautious).best == "nlm"


def test_the_other_columns_match_their_definitions():
    scores, result = tp.evaluate({"blur": blur}, NOISY, sigma=0.1, clean=CLEAN)["blur"], blur(NOISY)
    images = CLEAN[0, 0].numpy(), result[0, 0].numpy()
    assert scores.psnr == pytest.approx(peak_signal_noise_ratio(*images, data_range=1), abs=1e-3)
    peer = structural_similarity(*images, data_range=1, gaussian_weights=True, use_sample_covariance=False)
    assert scores.ssim == pytest.approx(peer, abs=0.02)  # it leaves out the border, which torchmetrics mirrors
    assert scores.w_score == pytest.approx(tp.WScore()(result, NOISY).item())
    assert scores.residual_energy == pytest.approx((result - NOISY).square().mean().item() / 0.01)
    assert scores.seconds > 0


def test_units_layouts_and_sizes_do_not_matter():
    colour = (255 * add_noise(scene(32, 40, 3), 0.05)).round().clamp(0, 255)
    as_tensors = tp.evaluate({"blur": blur}, [colour[0] / 255, NOISY], sigma=torch.tensor([0.05, 0.1]))
    arrays = [colour[0].movedim(0, 2).numpy().astype(np.uint8), 255 * NOISY[0, 0].numpy()]
    as_arrays = tp.evaluate({"blur": blur}, arrays, sigma=[12.75, 25.5])
    assert (as_tensors.data_range, as_arrays.data_range) == (1, 255)
    for first, second in zip(as_tensors.per_image["blur"], as_arrays.per_image["blur"], strict=True):
        assert first[:3] == pytest.approx(second[:3], rel=1e-3)
    assert as_arrays["blur"].w_score == pytest.approx(np.mean([each.w_score for each in as_arrays.per_image["blur"]]))


def test_a_network_is_run_in_evaluation_mode_and_left_as_it_was():
    network, state = nn.Sequential(nn.Dropout(0.5)), torch.get_rng_state()
    assert tp.evaluate({"dropout": network}, NOISY, sigma=0.1)["dropout"].residual_energy == 0
    assert network.training
    assert torch.equal(state, torch.get_rng_state())


def test_a_result_that_is_not_finite_ranks_last():
    result = tp.evaluate({"broken": lambda image: image * math.nan, "blur": blur}, NOISY, sigma=0.1)
    assert result.ranking == ["blur", "broken"]
    assert "nan" in str(result)


def test_an_image_with_no_noise_is_best_left_alone():
    with pytest.warns(UserWarning, match="image 0 shows no noise"):
        assert tp.evaluate({"blur": blur, "nothing": nn.Identity()}, torch.eye(32).cumsum(1)).best == "nothing"


@pytest.mark.slow
def test_names_stay_text(tmp_path):
    names = ["=1+1", "<b>$\\nonsense$", 'two\nlines, "quoted"\x1b']
    result = tp.evaluate(dict.fromkeys(names, blur), [NOISY[..., :32, :32]] * 2, sigma=0.1)
    result.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["denoiser"] for row in rows] == ["'=1+1", *names[1:]]
    assert float(rows[0]["estimated_psnr"]) == result["=1+1"].estimated_psnr
    assert [row["image"] for row in csv.DictReader(io.StringIO(result.to_csv(per_image=True)))] == ["0", "1"] * 3
    page = result._repr_html_()
    assert "&lt;b&gt;" in page
    assert "data:image/png;base64," in page
    assert len(str(result).splitlines()) == 5
    assert result.plot().axes[0].lines[0].get_xdata()[0] == result[result.best].estimated_psnr


@pytest.mark.parametrize(
    ("denoisers", "noisy", "options", "message"),
    [
        ([blur], NOISY, {}, "must be a dict"),
        ({}, NOISY, {}, "at least one denoiser"),
        ({"a": "median"}, NOISY, {}, "must be one of"),
        ({"a": NOISY}, NOISY, {}, "must be a Module or a function"),
        ({"a": blur}, [], {}, "at least one image"),
        ({"a": blur}, "folder", {}, "tensors or NumPy arrays"),
        ({"a": blur}, NOISY[..., :9], {}, "at least 16 pixels"),
        ({"a": blur}, NOISY * math.inf, {}, "NaN or infinite"),
        ({"a": blur}, NOISY, {"clean": [CLEAN] * 2}, "clean holds 2"),
        ({"a": blur}, NOISY, {"clean": CLEAN[..., :50]}, "in clean, but"),
        ({"a": blur}, NOISY, {"sigma": [0.1, 0.2]}, "one for each of the 1 images"),
        ({"a": blur}, NOISY, {"sigma": -1}, "at least 0"),
        ({"a": blur}, NOISY, {"data_range": 0}, "above 0"),
        ({"a": lambda image: image[0]}, NOISY, {"sigma": 0.1}, "while evaluating 'a' on image 0"),
    ],
)
def test_bad_arguments_are_named(denoisers, noisy, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tp.evaluate(denoisers, noisy, **options)
