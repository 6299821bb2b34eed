"""Small synthetic images for the tests."""

import torch


def scene(height=32, width=32, channels=1, batch=1, dtype=torch.float32):
    """Edges, a ramp and stripes in [0, 1], different in every image and alike across channels."""
    rows = torch.arange(height, dtype=dtype)[:, None]
    columns = torch.arange(width, dtype=dtype)
    shift = torch.arange(batch, dtype=dtype).view(-1, 1, 1, 1)
    tint = 1 - 0.1 * torch.arange(channels, dtype=dtype).view(-1, 1, 1)
    edge = (columns + 0.3 * rows > 0.5 * width + shift).to(dtype)
    stripes = torch.sin(0.7 * rows + shift) * (columns < 0.3 * width)
    return tint * (0.25 + 0.35 * edge + 0.15 * stripes + 0.2 * rows / height)


def add_noise(clean, sigma=0.1, seed=0):
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed), dtype=clean.dtype)
    return clean + sigma * noise.to(clean.device)


def psnr(estimate, clean):
    return -10 * (estimate.detach() - clean).square().mean().log10().item()


def shapes(height, width, channels=1):
    """Overlapping rectangles from 0.1 to 0.9, which cross the borders too."""
    generator, image = torch.Generator().manual_seed(1), torch.full((1, channels, height, width), 0.5)
    for _ in range(height * width // 150):
        top, left, tall, wide, shade = torch.rand(5, generator=generator).tolist()
        top, left, tint = int(top * height), int(left * width), torch.rand(channels, 1, 1, generator=generator)
        image[..., max(top - 2 - int(16 * tall), 0) : top, max(left - 2 - int(16 * wide), 0) : left] = (
            0.1 + 0.7 * shade + 0.1 * tint
        )
    return image


def blurred_openly(scene, psf):
    """The part of a scene that a frame shows, and that frame: light enters it from beyond its borders."""
    convolve = torch.nn.functional.conv2d if psf.ndim == 2 else torch.nn.functional.conv3d
    kernel = (psf / psf.sum()).flip(tuple(range(psf.ndim))).to(scene).expand(scene.shape[1], 1, *psf.shape)
    inside = (slice(side // 2, length - side // 2) for side, length in zip(psf.shape, scene.shape[2:], strict=True))
    return scene[..., *inside], convolve(scene, kernel, groups=scene.shape[1])
