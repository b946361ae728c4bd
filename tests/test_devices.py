"""Every transform and network off the plain CPU: on the meta device, under bfloat16 autocast, and on a GPU."""

import copy

import pytest
import torch
from torch import nn

from monai_blurct import networks, transforms
from monai_blurct.bundle import load_network
from monai_blurct.bundle.exporting import example_inputs
from monai_blurct.engines import FieldSettings, fit_field
from monai_blurct.physics import KernelProfile
from monai_blurct.tomography import ScanGeometry, VoxelGrid
from tests.cone_scans import blurry_scan
from tests.micro_scans import FAN, SPOT, projections
from tests.scans import SHARP, SOFT, anatomy, as_scan, rms
from tests.shadowed_meta import shadowed_meta

SMALL = ScanGeometry(range(0, 360, 30), (40, 12), 1.5, 300, 450)
DISTANCES = {"sad_mm": 300, "sdd_mm": 600}
PROFILE = KernelProfile.from_mtfs(SOFT, SHARP)
NEED_VALUES = ("Reconstruct ", "SourceDeblur")
FILES = {"LoadImageCT", "LoadImageProjections", "SaveImageCT"}


def scan():
    return as_scan(anatomy(12, 56, 64))


def lines():
    return transforms.Project(SMALL, 0.02)(scan())


def transform_cases(device):
    """Each transform's arguments and input; some in several forms."""

    def network(name, **options):
        return load_network(name, **options).to(device)

    return {
        "FocalSpotBlur": lambda: ({"spot": 1.5, **DISTANCES}, scan()),
        "FocalSpotDeconvolution": lambda: ({"spot": 1.5, "epsilon": 0.05, **DISTANCES}, scan()),
        "FocalSpotDeconvolution by the noise": lambda: ({"spot": 1.5, **DISTANCES}, scan()),
        "FocalSpotProjection": lambda: (
            {"geometry": SMALL, "spot": 2.0, "water_per_mm": 0.02, "points_per_side": 2},
            scan(),
        ),
        "KernelSynthesis": lambda: ({"profile": PROFILE, "network": network("ct_kernel_synthesis")}, scan()),
        "MotionBlur": lambda: ({"length_px": 7, "angle_deg": 20}, scan()),
        "MotionDeblur": lambda: (
            {"network": network("ct_motion_deblur"), "length_px": 7, "angle_deg": 20},
            scan()[..., :2],
        ),
        "MotionDeblur by the GAN": lambda: (
            {"network": network("ct_motion_deblur", method="gan"), "length_px": 7, "angle_deg": 20},
            scan()[..., :2],
        ),
        "PSFBlur": lambda: ({"fwhm_mm": 2.0}, scan()),
        "Project": lambda: ({"geometry": SMALL, "water_per_mm": 0.02}, scan()),
        "RandCTNoise": lambda: ({"prob": 1.0}, scan()),
        "RandFocalSpotBlur": lambda: ({"prob": 1.0, **DISTANCES}, scan()),
        "RandFocalSpotDeconvolution": lambda: ({"prob": 1.0, **DISTANCES}, scan()),
        "RandFocalSpotProjection": lambda: ({"geometry": SMALL, "water_per_mm": 0.02, "points_per_side": 2}, scan()),
        "RandKernelSynthesis": lambda: ({"prob": 1.0}, scan()),
        "RandMotionBlur": lambda: ({"prob": 1.0}, scan()),
        "RandPSFBlur": lambda: ({"prob": 1.0}, scan()),
        "RandScanMotion": lambda: ({"prob": 1.0}, scan()[..., :1]),
        "RandViewBlur": lambda: ({"prob": 1.0}, lines()),
        "Reconstruct": lambda: ({}, lines()),
        "Reconstruct by SART-TV": lambda: ({"method": "sart-tv", "options": {"iterations": 2, "subsets": 2}}, lines()),
        "Reconstruct by ASD-POCS": lambda: (
            {"method": "asd-pocs", "options": {"iterations": 2, "subsets": 2}},
            lines(),
        ),
        "Reconstruct blind": lambda: ({"method": "blind", "options": {"iterations": 8}}, lines()),
        "ScanMotion": lambda: ({"shift_mm": (2, 1)}, scan()[..., :1]),
        "SourceDeblur": lambda: (
            {"spot": SPOT, "network": network("microct_source_deblur"), "geometry": FAN},
            projections(FAN, SPOT)[None],
        ),
        "SourceDeblur of a cone": lambda: ({"spot": 12.0, "network": network("microct_source_deblur")}, lines()),
    }


def transformed(case, device):
    arguments, image = transform_cases(device)[case]()
    transform = getattr(transforms, case.split()[0])(**arguments)
    getattr(transform, "set_random_state", lambda seed: None)(0)
    return transform(image.to(device))


def network_cases():
    torch.manual_seed(0)
    motion, image = load_network("ct_motion_deblur"), example_inputs(nn.Identity(), (64, 64))
    curves, points = example_inputs(motion, (64, 64)), torch.rand(50, 3)
    return {
        "AttenuationField": (networks.AttenuationField(), [points]),
        "DeblurTomo": (
            networks.DeblurTomo(networks.AttenuationField(), SMALL, VoxelGrid(16, 2)),
            [torch.tensor([[20, 6, 3]] * 4), torch.rand(4, 16)],
        ),
        "DirectUNet": (networks.DirectUNet(), image),
        "FrequencyEncoding": (networks.FrequencyEncoding(), [points]),
        "HashEncoding": (networks.HashEncoding(4, log2_rows=10), [points]),
        "MoDL": (load_network(), curves),
        "MotionNetworks": (motion, curves),
        "RayCorrectionNetwork": (networks.RayCorrectionNetwork(4), [points[:4, :2], torch.arange(4)]),
        "SUNet": (load_network("microct_source_deblur"), [torch.randn(1, 8, 40, 40)]),
        "TranslationDiscriminator": (motion.discriminator, image),
        "TranslationGenerator": (motion.generator, image),
        "WeightProposalNetwork": (networks.WeightProposalNetwork(6), [torch.randn(4, 6), torch.randn(4, 5, 8, 32)]),
    }


@pytest.fixture(scope="module")
def nets():
    return network_cases()


def forward_and_backward(case, device):
    network = copy.deepcopy(case[0]).to(device).requires_grad_()
    output = network(*(value.to(device).clone().requires_grad_(value.is_floating_point()) for value in case[1]))
    output = output[0] if isinstance(output, tuple) else output
    output.float().sum().backward()
    return output.detach()


def test_no_transform_is_left_out():
    classes = {name for name in transforms.__all__ if name + "d" in transforms.__all__}
    assert classes == {case.split()[0] for case in transform_cases("cpu")} | FILES


@pytest.mark.parametrize("case", transform_cases("cpu"))
def test_transforms_on_meta_and_under_autocast(case):
    plain = transformed(case, "cpu")
    with torch.autocast("cpu", torch.bfloat16):
        cast = transformed(case, "cpu")
    # Only a network may lose precision.
    tolerance = 0.01 if case.startswith(("KernelSynthesis", "MotionDeblur", "SourceDeblur")) else 1e-6
    assert cast.dtype == torch.float32 and rms(cast - plain) <= tolerance * float(plain.std())
    with shadowed_meta():
        shadowed = transformed(case, "meta")
        assert shadowed.device.type == "meta" and rms(shadowed.cpu() - plain) < 0.002 * float(plain.std())
    if not case.startswith(NEED_VALUES):
        abstract = transformed(case, "meta")
        assert abstract.is_meta and abstract.shape == plain.shape


def test_the_shadowed_device_is_as_strict_as_a_gpu():
    with shadowed_meta():
        values = torch.arange(3, device="meta") * torch.tensor([2, 3, 4], device="meta")
        assert values.tolist() == [0, 3, 8]
        for mistake in (values.numpy, lambda: values + torch.ones(3)):
            with pytest.raises((RuntimeError, TypeError)):
                mistake()


@pytest.mark.parametrize("name", networks.__all__)
def test_networks_on_meta_and_under_autocast(name, nets):
    plain, abstract = forward_and_backward(nets[name], "cpu"), forward_and_backward(nets[name], "meta")
    with torch.autocast("cpu", torch.bfloat16):
        cast = forward_and_backward(nets[name], "cpu")
    assert abstract.device.type == "meta" and abstract.shape == plain.shape
    assert rms(cast.float() - plain) <= 0.05 * rms(plain)


@pytest.mark.gpu
@pytest.mark.parametrize("case", transform_cases("cpu"))
def test_transforms_on_a_gpu(case):
    plain, result = transformed(case, "cpu"), transformed(case, "cuda")
    assert result.is_cuda and rms(result.cpu() - plain) < 0.005 * float(plain.std())


@pytest.mark.gpu
@pytest.mark.parametrize("name", networks.__all__)
def test_networks_on_a_gpu(name, nets):
    plain = forward_and_backward(nets[name], "cpu")
    assert rms(forward_and_backward(nets[name], "cuda").cpu() - plain) <= 0.01 * rms(plain)


def test_a_field_fits_off_the_cpu():
    views, geometry, _ = blurry_scan(6)
    settings, grid = FieldSettings(start="scratch", iterations=3, batch_pixels=32, warm_up_share=0.3), VoxelGrid(12, 8)
    plain = fit_field(views, geometry, grid, settings).field.sample()
    with shadowed_meta():
        assert rms(fit_field(views, geometry, grid, settings, device="meta").field.sample() - plain) < 0.05 * rms(plain)


@pytest.mark.gpu
def test_a_field_fits_on_a_gpu():
    views, geometry, _ = blurry_scan(12)
    plain, result = (
        fit_field(views, geometry, VoxelGrid(24, 4), FieldSettings(iterations=30), device=device).field.sample()
        for device in ("cpu", "cuda")
    )
    assert rms(result - plain) < 0.05 * rms(plain)
