import math

import numpy as np
import pytest
import torch
from monai.data import MetaTensor
from scipy import ndimage
from scipy.special import erf

from monai_blurct import InputError
from monai_blurct.data import load_mtf, read_scan
from monai_blurct.metrics import MTFMetric, measure_mtf
from monai_blurct.physics import MTF, ct_noise
from monai_blurct.physics.phantoms import Disc, disc_image, resolution_phantom


def gaussian_mtf50(sigma_mm):
    return math.sqrt(math.log(2) / 2) / (math.pi * sigma_mm)


def scan_of(values, spacing):
    values = torch.atleast_3d(torch.as_tensor(values, dtype=torch.float32))
    return MetaTensor(values[None], affine=torch.diag(torch.tensor([*spacing, 1.0, 1.0][:4])))


def coordinates(size, spacing, centre=(1.13, -2.21)):
    return [(np.arange(size) - size / 2) * mm - c for mm, c in zip(spacing, centre, strict=True)]


@pytest.mark.parametrize("spacing", [(0.1, 0.1), (0.35, 0.5), (0.8, 0.8)])
def test_gaussian_wire_on_a_sloping_background(spacing):
    x, y = coordinates(160, spacing)
    image = 1500 * np.exp(-(x[:, None] ** 2 + y**2) / (2 * 0.5**2)) + 40 + 0.5 * y
    measured = measure_mtf(scan_of(image.round(), spacing))
    assert measured.mtf50 == pytest.approx(gaussian_mtf50(0.5), rel=0.01)
    assert measured.mtf10 == pytest.approx(gaussian_mtf50(0.5) * math.sqrt(math.log2(10)), rel=0.02)
    assert measured.centre_voxel == pytest.approx((80 + 1.13 / spacing[0], 80 - 2.21 / spacing[1], 0), abs=0.05)


@pytest.mark.parametrize(("pixel_mm", "contrast"), [(0.1, 900), (0.4, -1000), (0.8, 300)])
def test_edge_blurred_on_a_finer_grid(pixel_mm, contrast):
    step = round(pixel_mm / 0.025)
    x, y = coordinates(1600, (0.025, 0.025))
    fine = ndimage.gaussian_filter(contrast * (np.hypot(x[:, None], y) < 9).astype(np.float32), 0.45 / 0.025)
    measured = measure_mtf(scan_of(fine[::step, ::step], (pixel_mm, pixel_mm)), "edge")
    assert measured.mtf50 == pytest.approx(gaussian_mtf50(0.45), rel=0.015)
    assert (measured.radius_mm, measured.contrast_hu) == pytest.approx((9, contrast), rel=0.02)


@pytest.mark.parametrize(("target", "disc"), [("wire", (0.05, 250_000)), ("edge", (7, 900))])
def test_an_undershooting_kernel_in_a_noisy_phantom(target, disc):
    kernel = load_mtf("B70")
    image = disc_image([Disc((0, 0), 45, 1000), Disc((12.1, -7.3), *disc)], 256, 0.4, kernel)
    measured = measure_mtf(
        scan_of((image + ct_noise((3, 256, 256), (0.4, 0.4), kernel, 15)).movedim(0, -1), (0.4, 0.4)), target
    )
    assert measured.slices == 3
    assert measured.mtf50 == pytest.approx(0.75, rel=0.03)
    assert max(measured.mtf.values) == pytest.approx(1.415, rel=0.08)


@pytest.mark.parametrize(("target", "disc", "mtf50"), [("wire", (0.05, 3e6), 0.14), ("edge", (6.5, 1000), 0.4)])
def test_an_object_that_fills_a_small_image(target, disc, mtf50):
    image = disc_image([Disc((0.3, 0.2), *disc)], 64, 0.25, MTF.from_mtf50(mtf50), 0)
    assert measure_mtf(scan_of(image.round(), (0.25, 0.25)), target).mtf50 == pytest.approx(mtf50, rel=0.01)


def test_a_thick_wire_is_corrected_for():
    scan = scan_of(disc_image([Disc((0.2, 0.1), 0.4, 9000)], 96, 0.3, load_mtf("D45"), 0), (0.3, 0.3))
    assert measure_mtf(scan).mtf50 < 0.5
    assert measure_mtf(scan, wire_diameter_mm=0.8).mtf50 == pytest.approx(0.56, rel=0.02)


def test_a_hint_picks_among_inserts():
    scan = scan_of(disc_image(resolution_phantom(), 360, 0.5, load_mtf("B30")), (0.5, 0.5))
    assert abs(measure_mtf(scan, "edge").contrast_hu) > 850
    assert measure_mtf(scan, "edge", at=(210, 80, 0)).contrast_hu == pytest.approx(120, abs=3)
    with pytest.raises(InputError, match="outside"):
        measure_mtf(scan, "edge", at=(400, 0, 0))


@pytest.mark.parametrize("target", ["wire", "edge"])
def test_across_planes(target):
    (x, y), z = coordinates(64, (0.4, 0.4)), (np.arange(60) - 27.3) * 0.5
    radius = np.hypot(x[:, None], y)[..., None]
    if target == "wire":
        volume = 2000 * np.exp(-(radius**2) / 0.5 - z**2 / (2 * 0.9**2))
    else:
        volume = 200 * (1 + erf((6 - radius) / 0.7)) * (1 + erf(z / (0.9 * math.sqrt(2))))
    scan = scan_of(volume + np.random.default_rng(0).normal(30, 2, volume.shape), (0.4, 0.4, 0.5))
    assert measure_mtf(scan, target, across_planes=True).mtf50 == pytest.approx(gaussian_mtf50(0.9), rel=0.02)
    with pytest.raises(InputError, match="does not end"):
        measure_mtf(scan[..., [30] * 20], target, across_planes=True)


@pytest.mark.parametrize("target", ["wire", "edge"])
@pytest.mark.parametrize("noise_hu", [0, 20])
def test_nothing_is_found_in_plain_water(target, noise_hu):
    with pytest.raises(InputError, match="stands out"):
        measure_mtf(scan_of(ct_noise((200, 200), (0.5, 0.5), load_mtf("B30"), noise_hu), (0.5, 0.5)), target)


def test_as_a_monai_metric():
    images = [disc_image([Disc((0, 0), 0.05, 1e5)], 64, 0.4, load_mtf(name), 0) for name in ("B30", "D45")]
    metric = MTFMetric(spacing_mm=(0.4, 0.4))
    assert metric(torch.stack(images)[:, None])[:, 0].tolist() == pytest.approx([0.35, 0.56], rel=0.01)
    assert float(metric.aggregate()) == pytest.approx(0.455, rel=0.01)


def test_ge_standard_agrees_with_the_figure_from_another_phantom(data):
    measured = measure_mtf(read_scan(data / "phantoms/ge-qa/water-1.dcm"), "edge")
    assert (measured.mtf50, measured.mtf10) == pytest.approx((0.39, 0.63), rel=0.04)


def test_catphan_inserts_agree_and_its_rods_are_not_wires(data):
    scan = read_scan(data / "phantoms/catphan-cbct")
    air, teflon = measure_mtf(scan, "edge"), measure_mtf(scan, "edge", at=(314, 151, 4))
    assert air.radius_mm == pytest.approx(6.1, abs=0.15)
    assert teflon.contrast_hu > 800
    assert air.mtf50 == pytest.approx(teflon.mtf50, rel=0.15)
    with pytest.raises(InputError, match="no wire"):
        measure_mtf(scan, "wire", at=(305, 203, 4))


def test_a_ripple_on_an_end_face_is_not_taken_for_an_insert():
    kernel = MTF.from_mtf50(1.5)
    cylinder, ripple = (
        disc_image(discs, 128, 0.1, kernel)
        for discs in ([Disc((0, 0), 5, 1000)], [Disc((0, 0), 5, 600), Disc((0, 0), 3, -250)])
    )
    scan = torch.stack([cylinder] * 12 + [ripple] + [torch.full_like(ripple, -1000)] * 6, -1)[None]
    assert measure_mtf(scan, "edge", spacing_mm=(0.1, 0.1, 0.1)).radius_mm == pytest.approx(5, abs=0.05)
