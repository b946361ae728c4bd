import pytest
import torch
from monai.data import MetaTensor
from monai.transforms import Orientation

from monai_blurct.errors import InputError
from monai_blurct.physics import PSF, FocalSpot
from monai_blurct.physics.focal_spot import FWHM_PER_SIGMA
from monai_blurct.tomography import ScanGeometry
from monai_blurct.transforms import (
    FocalSpotBlur,
    FocalSpotBlurd,
    FocalSpotDeconvolution,
    FocalSpotProjection,
    Project,
    RandFocalSpotBlurd,
    RandFocalSpotDeconvolutiond,
    RandFocalSpotProjectiond,
)
from tests.spots import LOPSIDED

LABELS = (("L", "R"), ("P", "A"), ("I", "S"))
FAN = ScanGeometry([0, 90], (201, 1), 0.1, 20, 60)


def image(shape=(24, 24, 12)):
    return MetaTensor(1000 * torch.rand(1, *shape), affine=torch.diag(torch.tensor([-0.1, -0.1, 0.2, 1])))


def variance(profile, step):
    positions = step * torch.arange(len(profile))
    mean = positions @ profile / profile.sum()
    return float((positions - mean) ** 2 @ profile / profile.sum())


def test_the_blur_does_not_depend_on_how_the_volume_is_stored():
    blur, turn, volume = FocalSpotBlur(LOPSIDED, 300, 600), Orientation("IRA", labels=LABELS), image()
    torch.testing.assert_close(blur(turn(volume)).as_tensor(), turn(blur(volume)).as_tensor(), atol=0.02, rtol=0)
    assert torch.equal(FocalSpotBlurd("a", LOPSIDED, 300, 600)({"a": volume})["a"], blur(volume))


def test_padding_stays_and_does_not_ring():
    axis = torch.arange(48) - 23.5
    volume = MetaTensor(
        torch.where(torch.hypot(axis[:, None], axis) > 24, -3024.0, 40.0)[None, ..., None].repeat(1, 1, 1, 10),
        affine=image().affine,
    )
    torch.testing.assert_close(
        FocalSpotDeconvolution(0.5, 300, 600)(volume).as_tensor(), volume.as_tensor(), atol=0.1, rtol=0
    )


def test_a_kernel_serves_coarser_voxels_and_refuses_finer_ones():
    volume, fine = image(), PSF.from_spot(LOPSIDED, 300, 600, 0.04)
    torch.testing.assert_close(
        FocalSpotBlur(psf=fine)(volume), FocalSpotBlur(LOPSIDED, 300, 600)(volume), atol=10, rtol=0
    )
    with pytest.raises(InputError, match=r"made for 0\.4 mm voxels"):
        FocalSpotBlur(psf=PSF.from_spot(LOPSIDED, 300, 600, 0.4))(volume)


@pytest.mark.parametrize(
    "transform",
    [FocalSpotBlur(0.5, 300, 600), *(FocalSpotDeconvolution(0.5, 300, 600, method=m) for m in ("wiener", "tv"))],
)
@pytest.mark.parametrize("shape", [(12, 10), (12, 10, 3)])
def test_2d_and_3d_with_gradients_and_on_another_device(transform, shape):
    volume = image(shape).requires_grad_()
    result = transform(volume)
    result.mean().backward()
    assert result.shape == volume.shape and float(volume.grad.sum()) == pytest.approx(1, abs=1e-3)
    assert transform(volume.detach().to("meta")).device.type == "meta"


def test_the_penumbra_grows_with_the_distance_from_the_detector():
    bead = torch.zeros(1, 3, 1, 201)
    bead[0, 1, 0, 200] = 1
    sharp = Project(FAN, voxel_mm=0.1)(bead)[0, :, 0, 0]
    blurred = FocalSpotProjection(FAN, FocalSpot.gaussian(0.5), exact=False, voxel_mm=0.1)(bead)[0, :, 0, 0]
    assert variance(blurred, 0.1) - variance(sharp, 0.1) == pytest.approx(
        (0.5 / FWHM_PER_SIGMA * (60 / 10 - 1)) ** 2, rel=0.02
    )


def test_the_exact_form_lies_below_the_linear_one_and_meets_it_for_faint_objects():
    for value, gap in ((1e-3, 0), (3, 0.3)):
        block = torch.full((1, 20, 1, 20), float(value), dtype=torch.float64)
        exact, linear = (FocalSpotProjection(FAN, 0.5, form, voxel_mm=0.1)(block) for form in (True, False))
        assert (exact <= linear + 1e-9).all() and gap <= (linear - exact).max() / linear.max() < gap + 0.3 * bool(
            gap
        ) + 1e-3


@pytest.mark.parametrize(
    "make",
    [
        lambda prob: RandFocalSpotBlurd(["a", "b"], 300, 600, prob),
        lambda prob: RandFocalSpotDeconvolutiond(["a", "b"], 300, 600, prob),
        lambda prob: RandFocalSpotProjectiond(
            ["a", "b"], ScanGeometry([0], (30, 20), 0.2, 50, 100), prob, points_per_side=3, water_per_mm=0.02
        ),
    ],
)
def test_random_forms_are_seeded_and_draw_once_for_all_keys(make):
    item = dict.fromkeys("ab", image())
    first, again, other, skipped = (
        make(prob).set_random_state(seed)(item) for prob, seed in ((1, 0), (1, 0), (1, 1), (0, 0))
    )
    assert torch.equal(first["a"], first["b"]) and torch.equal(first["a"], again["a"])
    assert not torch.equal(first["a"], other["a"]) and not torch.equal(first["a"], skipped["a"])
