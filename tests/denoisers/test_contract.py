"""The contract that every denoiser keeps. A denoiser joins with one line in `DENOISERS`."""

import copy
import functools
import io
import multiprocessing
import pickle

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torchpatch as tp
from tests.support import derivatives
from tests.support.images import add_noise, psnr, scene
from torchpatch.noise.whitening import RealNoise

DENOISERS = {
    "nlm": lambda: tp.NLM(patch_size=5, search_size=7),
    "wdm-nlm": lambda: tp.NLM(distance="wdm", patch_size=3, search_size=7),
    "adaptive-nlm": lambda: tp.AdaptiveNLM(search_size=7),
    "awf": lambda: tp.AWF(),
    "cawf": lambda: tp.CAWF(),
    "rcr": lambda: tp.RCR(patch_size=5, num_atoms=9, iterations=2, segment_size=16),
    "cascade": lambda: tp.Cascade(),
    "cascade-net": lambda: tp.CascadeNet(),
    "wiener-net": lambda: tp.WienerNet(),
    # The scenes here are not blurred, so its PSF is a faint and lopsided one.
    "deblur": lambda: tp.Deblur(tp.NLM(search_size=7), psf=[[0, 0.01, 0], [0, 1, 0.02], [0, 0, 0]], steps=2),
}


@pytest.fixture(params=DENOISERS)
def denoiser(request, device):
    return DENOISERS[request.param]().to(device)


@pytest.fixture
def noisy_scene(device):
    def build(height=20, width=23, channels=1, batch=1, dtype=torch.float64):
        return add_noise(scene(height, width, channels, batch, dtype)).to(device)

    return build


def tunables(denoiser):
    return {name: value for name, value in denoiser.named_parameters() if name.startswith("raw_")}


def with_learned_constants(denoiser, noisy):
    """Keyword arguments that pin what a denoiser learns from the image, which its gradients treat as constant."""
    if type(denoiser).__name__ != "RCR":
        return {}
    atoms = torch.randn(denoiser.patch_size**2, denoiser.num_atoms, dtype=noisy.dtype, device=noisy.device)
    return {"dictionary": torch.linalg.qr(atoms).Q}


def assert_finite_with_gradients(denoiser, image, sigma):
    image = image.clone().requires_grad_()
    sigma = torch.tensor(sigma, requires_grad=True, device=image.device)
    result = denoiser(image, sigma)
    result.square().sum().backward()
    for tensor in (result, image.grad, sigma.grad, *(value.grad for value in denoiser.parameters())):
        assert tensor is None or tensor.isfinite().all()
    return result.detach()


def assert_explains(denoiser, result, noisy, part):
    """Where there is no noise the result is the input, or with a PSF what was blurred into the input."""
    if denoiser.deblurs:
        assert psnr(denoiser.blur(result)[..., part, part], noisy[..., part, part]) > 50
    else:
        assert torch.equal(result[..., part, part], noisy[..., part, part])


class TestShapes:
    @pytest.mark.parametrize("channels", [1, 2, 3, 4, 5])
    def test_any_number_of_channels_is_denoised(self, denoiser, channels, device):
        clean = scene(32, 36, channels).to(device)
        noisy = add_noise(clean)
        result = denoiser(noisy, 0.1)
        assert (result.shape, result.dtype, result.device) == (noisy.shape, noisy.dtype, noisy.device)
        assert psnr(result, clean) > psnr(noisy, clean) + 3

    def test_the_batch_axis_is_optional(self, denoiser, noisy_scene):
        noisy = noisy_scene(channels=2)
        assert_close(denoiser(noisy[0], 0.1), denoiser(noisy, 0.1)[0])

    @pytest.mark.slow
    @pytest.mark.parametrize("size", [(1, 1), (1, 32), (32, 1), (3, 3), (2, 7)])
    def test_images_smaller_than_a_patch(self, denoiser, noisy_scene, size):
        noisy = noisy_scene(*size, dtype=torch.float32)
        assert assert_finite_with_gradients(denoiser, noisy, 0.1).shape == noisy.shape
        assert denoiser(noisy).isfinite().all()

    @pytest.mark.parametrize("sigma", [None, 0.1])
    def test_an_empty_batch(self, denoiser, sigma, device):
        assert denoiser(torch.empty(0, 3, 8, 9, device=device), sigma).shape == (0, 3, 8, 9)

    @pytest.mark.slow
    def test_memory_layout_does_not_matter(self, denoiser, noisy_scene):
        noisy = noisy_scene(channels=3)
        for view in (noisy.mT, noisy[:, :1].expand(2, 2, -1, -1), noisy.contiguous(memory_format=torch.channels_last)):
            assert_close(denoiser(view, 0.1), denoiser(view.contiguous(), 0.1))

    def test_bad_images_are_refused(self, denoiser):
        with pytest.raises(TypeError, match=r"torchpatch\.denoise"):
            denoiser(torch.zeros(1, 8, 8, dtype=torch.uint8), 1.0)
        with pytest.raises(ValueError, match=r"\(C, H, W\)"):
            denoiser(torch.zeros(8, 8), 1.0)

    def test_channels_last_gets_a_warning(self, denoiser, device):
        with pytest.warns(UserWarning, match=r"\(H, W, C\)"):
            denoiser(torch.rand(17, 5, 3, device=device), 0.1)


class TestSigma:
    @pytest.mark.slow
    def test_every_form_means_the_same(self, denoiser, noisy_scene):
        noisy = noisy_scene(channels=3, batch=2)
        expected = denoiser(noisy, 0.1)
        shapes = [(), (2,), (3, 1, 1), (20, 23), noisy.shape]
        for sigma in ([0.1, 0.1], *(noisy.new_full(shape, 0.1) for shape in shapes)):
            assert_close(denoiser(noisy, sigma), expected)

    def test_none_is_the_estimate(self, denoiser, noisy_scene):
        noisy = noisy_scene(40, 40)
        assert_close(denoiser(noisy), denoiser(noisy, tp.estimate_sigma(noisy)))

    def test_a_vector_is_per_image_and_images_are_independent(self, denoiser, noisy_scene):
        noisy = noisy_scene(channels=3, batch=3)
        noisy[1] *= 100
        sigmas = [0.05, 10.0, 0.2]
        singles = torch.stack([denoiser(image, sigma) for image, sigma in zip(noisy, sigmas, strict=True)])
        assert_close(denoiser(noisy, noisy.new_tensor(sigmas)), singles)

    def test_zero_returns_the_input(self, denoiser, noisy_scene):
        noisy = noisy_scene(dtype=torch.float32)
        assert_explains(denoiser, assert_finite_with_gradients(denoiser, noisy, 0.0), noisy, slice(None))

    def test_a_map_is_honoured_everywhere(self, denoiser, device):
        clean = scene(40, 48).to(device)
        sigma = torch.full((40, 48), 0.1, device=device)
        sigma[:12, :12] = 0
        noisy = add_noise(clean, sigma)
        result = denoiser(noisy, sigma)
        assert_explains(denoiser, result, noisy, slice(12))
        assert psnr(result[..., 12:, :], clean[..., 12:, :]) > psnr(noisy[..., 12:, :], clean[..., 12:, :]) + 3

    @pytest.mark.parametrize("sigma", [-0.1, float("nan"), float("inf"), torch.tensor([-1.0]), [0.1, 0.2]])
    def test_bad_values_are_refused(self, denoiser, noisy_scene, sigma):
        with pytest.raises(ValueError, match="sigma must"):
            denoiser(noisy_scene(), sigma)


class TestValues:
    @pytest.mark.slow
    @pytest.mark.parametrize(("scale", "shift"), [(255, 0), (4000, -1000), (1e-12, 0)])
    def test_units_do_not_matter(self, denoiser, noisy_scene, scale, shift):
        noisy = noisy_scene(channels=3)
        assert_close((denoiser(scale * noisy + shift, scale * 0.1) - shift) / scale, denoiser(noisy, 0.1))

    def test_a_constant_stays_constant(self, denoiser, device):
        flat = torch.full((1, 1, 17, 19), 0.4, device=device)
        assert_close(assert_finite_with_gradients(denoiser, flat, 0.1), flat)
        assert_close(denoiser(flat), flat)

    @pytest.mark.slow
    @pytest.mark.parametrize("sigma", [0.1, 1e-5])
    def test_degenerate_images_stay_finite(self, denoiser, backend, sigma, device):
        steps = torch.arange(16.0)
        checkerboard = (steps[:, None] + steps) % 2
        images = [torch.zeros(16, 16), checkerboard, torch.rand(4, 4).repeat(4, 4), steps.repeat(16, 1) / 16]
        assert_finite_with_gradients(denoiser, torch.stack(images)[:, None].expand(-1, 3, -1, -1).to(device), sigma)

    def test_a_masked_scan_is_denoised_at_its_own_level(self, denoiser, device):
        scan = torch.zeros(1, 1, 96, 96, device=device)
        scan[..., 32:64, 32:64] = add_noise(torch.ones(32, 32))
        result = denoiser(scan)
        assert result.isfinite().all()
        assert result[..., 38:58, 38:58].std() < 0.06

    def test_a_star_survives_and_leaves_no_trail(self, denoiser, device):
        sky = add_noise(torch.full((1, 1, 96, 96), 1e-3), 1e-4).to(device)
        sky[..., 20, 20] = 1.0
        result = denoiser(sky, 1e-4)[0, 0]
        assert result.isfinite().all()
        assert (torch.cat([result[20, 50:], result[50:, 20]]) - 1e-3).abs().max() < 2e-4
        assert result[20, 20] > 0.9 or type(denoiser).__name__ == "RCR"  # its few atoms cannot hold a star

    @pytest.mark.slow
    def test_float32_does_not_drift_along_a_long_bright_row(self, denoiser, device):
        noise = add_noise(torch.zeros(1, 1, 2, 8192)).to(device)
        # Beside 1000, float32 rounds the input itself to 6e-5, which flips near ties between patches.
        assert psnr(denoiser(1000 + noise, 0.1) - 1000, denoiser(noise, 0.1)) > 50

    @pytest.mark.slow
    @pytest.mark.parametrize("bad", [float("nan"), float("inf")])
    @pytest.mark.parametrize("sigma", [0.1, None])
    def test_a_bad_pixel_spreads_no_further_than_the_windows(self, denoiser, noisy_scene, bad, sigma):
        noisy = noisy_scene(16, 260, dtype=torch.float32)
        expected = denoiser(noisy, sigma)
        noisy[..., 5, 5] = bad
        # Not exactly equal, since the image's spread and an estimated sigma lose a pixel.
        assert psnr(denoiser(noisy, sigma)[..., 200:], expected[..., 200:]) > 45


class TestGradients:
    @pytest.mark.slow
    @pytest.mark.parametrize("channels", [1, 3])
    def test_gradcheck(self, denoiser, noisy_scene, channels):
        denoiser.double()
        noisy = noisy_scene(13, 14, channels).requires_grad_()
        sigma = (0.08 + 0.04 * torch.rand_like(noisy[:, :, :1, :1])).requires_grad_()
        names, values = zip(*tunables(denoiser).items(), strict=True)
        options = with_learned_constants(denoiser, noisy)

        def run(noisy, sigma, *values):
            return torch.func.functional_call(denoiser, dict(zip(names, values, strict=True)), (noisy, sigma), options)

        assert torch.autograd.gradcheck(run, (noisy, sigma, *values), eps=1e-7, fast_mode=True)

    def test_gradients_reach_everything(self, denoiser, noisy_scene):
        sigma = torch.tensor(0.1, requires_grad=True)
        for channels in (1, 3):
            noisy = noisy_scene(channels=channels, dtype=torch.float32).requires_grad_()
            options = {}
            if denoiser.takes_real_noise:
                options["real_noise"] = RealNoise(torch.rand(1, channels, 17, 17), torch.ones(1, 1, 1, 1))
            denoiser(noisy, sigma, **options).square().sum().backward()
        for name, tensor in {"noisy": noisy, "sigma": sigma, **dict(denoiser.named_parameters())}.items():
            assert tensor.grad.abs().sum() > 0, name

    @pytest.mark.slow
    def test_the_back_ends_agree(self, denoiser, noisy_scene):
        denoiser.double()
        noisy = noisy_scene(channels=3).requires_grad_()
        sigma = (0.08 + 0.04 * torch.rand_like(noisy)).requires_grad_()

        def run():
            result = denoiser(noisy, sigma)
            return result, *torch.autograd.grad(result.sin().sum(), (noisy, sigma, *tunables(denoiser).values()))

        on_kernels = run()
        with tp.use_backend("torch"):
            assert_close(on_kernels, run(), rtol=1e-6, atol=1e-6)

    @pytest.mark.slow
    def test_second_derivatives_on_the_torch_back_end(self, denoiser, noisy_scene):
        denoiser.double()
        noisy = noisy_scene(13, 14).requires_grad_()
        options = with_learned_constants(denoiser, noisy)
        with tp.use_backend("torch"):
            assert torch.autograd.gradgradcheck(lambda y: denoiser(y, 0.1, **options), noisy, eps=1e-7, fast_mode=True)

    @pytest.mark.slow
    def test_a_second_derivative_of_the_kernels_is_that_of_torch(self, denoiser, noisy_scene):
        noisy = noisy_scene(13, 14).requires_grad_()
        options, found = with_learned_constants(denoiser, noisy), []
        for backend in ("auto", "torch"):
            with tp.use_backend(backend):
                loss = denoiser(noisy, 0.1, **options).square().sum()
            (gradient,) = torch.autograd.grad(loss, noisy, create_graph=True)
            found.append(torch.autograd.grad(gradient.square().sum(), noisy))
        assert_close(*found)

    @pytest.mark.parametrize("raw", [-1e4, 1e4])
    def test_no_step_leaves_the_legal_range(self, denoiser, noisy_scene, raw):
        for name, parameter in tunables(denoiser).items():
            parameter.data.fill_(raw)
            natural = name.removeprefix("raw_")
            setattr(denoiser, natural, getattr(denoiser, natural))  # the setter refuses an illegal value
            assert getattr(denoiser, name) is parameter
        assert denoiser(noisy_scene(dtype=torch.float32), 0.1).isfinite().all()


class TestTransforms:
    """Under a transform both back ends take the torch definition. Here it is compared with the kernels' autograd."""

    @pytest.fixture
    def layer(self, denoiser, noisy_scene):
        denoiser.double()
        return functools.partial(denoiser, **with_learned_constants(denoiser, noisy_scene()))

    @pytest.mark.slow
    @pytest.mark.parametrize(("channels", "sigma"), [(3, 0.1), (1, None)])
    def test_every_derivative_agrees_with_autograd(self, layer, noisy_scene, channels, sigma):
        derivatives.assert_modes_agree(lambda y: layer(y, sigma), noisy_scene(9, 10, channels))

    @pytest.mark.slow
    def test_derivatives_by_sigma_and_the_parameters(self, denoiser, layer, noisy_scene):
        noisy, values = noisy_scene(9, 10), tunables(denoiser)

        def run(steps):
            moved = {name: value.detach() + step for (name, value), step in zip(values.items(), steps[1:], strict=True)}
            return torch.func.functional_call(denoiser, moved, (noisy, 0.1 + steps[0]), layer.keywords)

        derivatives.assert_modes_agree(run, noisy.new_zeros(1 + len(values)))

    @pytest.mark.slow
    @pytest.mark.parametrize("sigma", [0.1, None])
    def test_vmap_equals_a_loop(self, denoiser, noisy_scene, sigma):
        denoiser.double()
        derivatives.assert_vmap_equals_a_loop(lambda y: denoiser(y, sigma), noisy_scene(9, 10, 3, batch=2))


def _denoise_in_child(denoiser, noisy, results):
    torch.set_num_threads(1)  # as a DataLoader worker does
    results.put(denoiser(noisy, 0.1).tolist())


class TestTorchFeatures:
    @pytest.mark.slow
    @pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
    def test_half_precision_is_computed_in_float32(self, denoiser, noisy_scene, dtype, device):
        noisy = noisy_scene(channels=3, dtype=torch.float32).to(dtype)
        expected = denoiser(noisy.float(), 0.1)
        assert_close(denoiser(noisy, 0.1), expected.to(dtype))
        with torch.autocast(device.type, dtype):
            assert_close(denoiser(noisy.float(), 0.1), expected)
        assert psnr(denoiser.to(dtype)(noisy, 0.1).float(), expected) > 40

    @pytest.mark.slow
    def test_copies_behave_alike(self, denoiser, noisy_scene, request, device):
        noisy = noisy_scene()
        for parameter in tunables(denoiser).values():
            parameter.data += 0.1
        stored = io.BytesIO()
        torch.save(denoiser.state_dict(), stored)
        stored.seek(0)
        reloaded = DENOISERS[request.node.callspec.params["denoiser"]]().to(device)
        reloaded.load_state_dict(torch.load(stored, weights_only=True))
        for twin in (reloaded, copy.deepcopy(denoiser), pickle.loads(pickle.dumps(denoiser))):
            assert_close(twin(noisy, 0.1), denoiser(noisy, 0.1))

    @pytest.mark.slow
    def test_compile(self, denoiser, noisy_scene):
        torch.compiler.reset()
        noisy = noisy_scene().requires_grad_()
        results = torch.compile(denoiser, backend="aot_eager", fullgraph=True)(noisy, 0.1), denoiser(noisy, 0.1)
        assert_close(*((result, *torch.autograd.grad(result.square().sum(), noisy)) for result in results))

    @pytest.mark.slow
    def test_export_with_a_dynamic_batch(self, denoiser, noisy_scene):
        noisy = noisy_scene(9, 10, batch=3)
        sigma, batch = noisy.new_tensor([0.1, 0.2, 0.05]), {0: torch.export.Dim.DYNAMIC}
        program = torch.export.export(denoiser, (noisy[:2].clone(), sigma[:2].clone()), dynamic_shapes=(batch, batch))
        assert_close(program.module()(noisy, sigma), denoiser(noisy, sigma))

    @pytest.mark.slow
    def test_the_default_dtype_and_device_do_not_matter(self, denoiser, noisy_scene):
        noisy = noisy_scene(channels=3, dtype=torch.float32)
        derivatives.assert_defaults_do_not_matter(lambda y: denoiser(y) + denoiser(y, [0.1]), noisy)

    @pytest.mark.slow
    def test_the_thread_count_does_not_matter(self, denoiser, noisy_scene):
        noisy, threads, results = noisy_scene(150, 40), torch.get_num_threads(), []
        try:
            for count in (1, 3):
                torch.set_num_threads(count)
                results.append(denoiser(noisy, 0.1))
        finally:
            torch.set_num_threads(threads)
        assert_close(*results)

    @pytest.mark.slow
    @pytest.mark.filterwarnings("ignore:.*fork")
    def test_a_forked_worker(self, denoiser, noisy_scene, device):
        if device.type != "cpu" or "fork" not in multiprocessing.get_all_start_methods():
            pytest.skip("needs fork and a CPU")
        noisy = noisy_scene()
        expected = denoiser(noisy, 0.1)
        context = multiprocessing.get_context("fork")
        results = context.Queue()
        context.Process(target=_denoise_in_child, args=(denoiser, noisy, results), daemon=True).start()
        assert_close(noisy.new_tensor(results.get(timeout=120)), expected)

    @pytest.mark.slow
    def test_the_torch_path_stays_on_its_device_and_reads_no_values(self, denoiser):
        with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
            state = {name: torch.empty(value.shape, device="cuda") for name, value in denoiser.state_dict().items()}
            noisy = torch.empty(2, 3, 16, 16, device="cuda")
            result = torch.func.functional_call(denoiser, state, (noisy, None))
        assert (result.shape, result.device.type) == (noisy.shape, "cuda")
