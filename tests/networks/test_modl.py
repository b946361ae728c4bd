import pytest
import torch

from monai_blurct.networks import DirectUNet, MoDL
from monai_blurct.physics import FourierBlur, FourierGrid, KernelProfile, ct_noise
from monai_blurct.physics.conversion import KernelConversion
from monai_blurct.physics.phantoms import disc_image, resolution_phantom
from tests.scans import SHARP, SOFT, rms

GRID = FourierGrid((30, 34), (0.6, 0.6), margin_px=0)


def curves():
    return [curve.float()[None, None] for curve in KernelProfile.from_mtfs(SOFT, SHARP, 10).response(GRID)]


def scrambled(network):
    for parameter in network.parameters():
        parameter.data += 0.03 * torch.randn_like(parameter)
    return network


def test_an_untrained_network_gives_the_wiener_solution():
    image, (transfer, coherence, noise) = 100 * torch.randn(2, 1, 30, 34), curves()
    expected = torch.fft.irfft2(torch.fft.rfft2(image) * coherence / transfer)
    torch.testing.assert_close(MoDL((4, 4))(image, transfer, coherence, noise), expected, atol=1e-2, rtol=0)


def test_the_papers_form_iterates_the_operators_own_solve():
    image, (transfer, coherence, noise) = 100 * torch.randn(1, 1, 30, 34), curves()
    image -= image.mean()
    blur = FourierBlur(GRID, transfer[0, 0])
    expected = 1.5 * blur.solve(image, 0.5, prior=0 * image)
    for unroll in range(5):
        expected = blur.solve(image, 0.5 * 0.9**unroll, prior=expected)
    result = MoDL((4, 4), fixed_weight=0.5)(image, transfer, coherence, noise)
    torch.testing.assert_close(result, expected, atol=1e-2, rtol=0)


@pytest.mark.parametrize("fixed_weight", [None, 0.5])
def test_no_weights_can_shift_the_mean(fixed_weight):
    image = 40 + 100 * torch.randn(1, 1, 30, 34)
    with torch.no_grad():
        result = scrambled(MoDL((4, 4), fixed_weight=fixed_weight))(image, *curves())
    assert float(result.mean()) == pytest.approx(float(image.mean()), abs=1e-3)


def test_a_complex_transfer_function_is_inverted():
    image = torch.randn(1, 1, 30, 34)
    shift = torch.exp(-2j * torch.pi * GRID.frequencies_per_mm()[0] * 0.6 * 3).expand(30, 18).to(torch.complex64)
    torch.testing.assert_close(MoDL((4, 4))(image.roll(3, -2), shift[None, None]), image, atol=1e-4, rtol=0)


def test_every_weight_gets_a_gradient():
    network = scrambled(MoDL((4, 4)))
    network(100 * torch.randn(1, 1, 30, 34), *curves()).square().mean().backward()
    assert [name for name, p in network.named_parameters() if not p.grad.abs().sum() > 0] == []


def test_the_direct_unet_ignores_the_kernels():
    network, image = scrambled(DirectUNet((4, 4))), 100 * torch.randn(1, 1, 30, 34)
    assert torch.equal(network(image), network(image, *curves()))
    assert not torch.equal(network(image), image)


def test_the_shipped_weights_beat_the_wiener_filter_on_a_noisy_phantom(network):
    before, answer = (disc_image(resolution_phantom(), 256, 0.6, mtf)[None, None] for mtf in (SOFT, SHARP))
    before = before + ct_noise(before.shape, (0.6, 0.6), SOFT, 15)
    convert = KernelConversion(KernelProfile.from_mtfs(SOFT, SHARP, 15), (256, 256), (0.6, 0.6))
    assert rms(convert(before, network) - answer) < 0.8 * rms(convert(before) - answer)
