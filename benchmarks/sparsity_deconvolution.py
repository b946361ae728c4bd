"""Blind deconvolution by the normalised sparsity measure (Krishnan, Tay and Fergus, 2011), SU-net's classical peer."""

import torch
from torch.nn import functional


def estimate_kernel(image, side, weight=80.0, rounds=12):
    """Minimises ``weight · |x * k - ∇y|² + |x|₁ / |x|₂`` by turns over the gradients x and the kernel k,
    coarse to fine.
    """
    sides = [side]
    while sides[0] > 5:
        sides.insert(0, round(sides[0] / 2**0.5) // 2 * 2 + 1 if sides[0] > 7 else 5)
    kernel = functional.pad(torch.tensor([[1.0, 2, 1], [2, 4, 2], [1, 2, 1]]), [1] * 4)
    for current in sides:
        small = functional.interpolate(image[None, None], scale_factor=current / side, mode="bilinear", antialias=True)[
            0, 0
        ]
        blurred = torch.stack([small.diff(dim=0)[:, :-1], small.diff(dim=1)[:-1]])
        sharp = blurred = 6 * blurred / blurred.norm(dim=(1, 2), keepdim=True)
        kernel = functional.interpolate(kernel[None, None], (current, current), mode="bilinear")[0, 0]
        kernel, measured = kernel / kernel.sum(), torch.fft.rfft2(blurred)
        for _ in range(rounds):
            sharp = _sparser(sharp, measured, _transfer(kernel, blurred.shape[1:]), weight)
            kernel = _fitted_kernel(kernel, sharp, measured)
    kernel = kernel * (kernel > kernel.max() / 20)
    return _centred(kernel / kernel.sum())


def deconvolve(image, kernel, weight):
    """Their last step: Krishnan and Fergus's half-quadratic splitting, with an L1 prior on the gradients."""
    transfer = _transfer(kernel, image.shape)
    steps = [_transfer(step, image.shape) for step in (torch.tensor([[0.0], [-1], [1]]), torch.tensor([[0.0, -1, 1]]))]
    data, power = transfer.conj() * torch.fft.rfft2(image), sum(step.abs() ** 2 for step in steps)
    spectrum = torch.fft.rfft2(image)
    for coupling in 2.0 ** torch.arange(0, 9, 0.5):
        pulls = sum(
            step.conj()
            * torch.fft.rfft2(
                functional.softshrink(torch.fft.irfft2(step * spectrum, image.shape), float(1 / coupling))
            )
            for step in steps
        )
        spectrum = (pulls + weight / coupling * data) / (power + weight / coupling * transfer.abs() ** 2)
    return torch.fft.irfft2(spectrum, image.shape)


def _transfer(kernel, shape):
    padded = functional.pad(kernel, [0, shape[1] - kernel.shape[1], 0, shape[0] - kernel.shape[0]])
    return torch.fft.rfft2(padded.roll([-(n // 2) for n in kernel.shape], (0, 1)))


def _sparser(sharp, measured, transfer, weight):
    """Iterated shrinkage, with the denominator held for a few steps at a time."""
    for _ in range(2):
        threshold = 1 / (weight * float(sharp.norm().clamp(min=1e-6)))
        for _ in range(4):
            gradient = torch.fft.irfft2(
                transfer.conj() * (transfer * torch.fft.rfft2(sharp) - measured), sharp.shape[1:]
            )
            sharp = functional.softshrink(sharp - gradient, threshold)
    return sharp


def _fitted_kernel(kernel, sharp, measured):
    """Least squares over kernels that are not negative, by projected gradient steps on the correlations."""
    spectrum, half, side = torch.fft.rfft2(sharp), len(kernel) // 2, len(kernel)
    auto, cross = (
        torch.fft.irfft2((spectrum.conj() * other).sum(0), sharp.shape[1:]) for other in (spectrum, measured)
    )
    index = torch.cartesian_prod(torch.arange(side), torch.arange(side)) - half
    lags = index[:, None] - index
    normal, right, values = auto[lags[..., 0], lags[..., 1]], cross[index[:, 0], index[:, 1]], kernel.flatten()
    step = 1 / float(normal.abs().sum(1).max().clamp(min=1e-12))
    for _ in range(60):
        values = (values - step * (normal @ values - right)).clamp(min=0)
    return (values / values.sum()).view(side, side) if values.sum() > 0 else kernel


def _centred(kernel):
    """A blind kernel may drift, which would shift the image."""
    return (kernel + kernel.flip(0, 1)) / 2
