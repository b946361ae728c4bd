from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from monai_blurct import InputError
from monai_blurct.bundle import load_network
from monai_blurct.calibration import spot_from_edges
from monai_blurct.physics import FocalSpot, microstructure
from monai_blurct.physics.first_estimate import FirstEstimate
from monai_blurct.physics.noise import with_photon_noise
from monai_blurct.physics.projection_spectrum import ProjectionSpectrum, fit_spectrum
from monai_blurct.tomography import DeblurredViews, Projector, ScanGeometry, VoxelGrid, source_deblur
from tests.micro_scans import CONE, FAN, SPOT, best_wiener, projections, slice_error
from tests.scans import rms


@pytest.fixture(scope="module")
def sunet():
    return load_network("microct_source_deblur")


def noisy(lines, photons=1e5):
    return with_photon_noise(lines, photons, torch.Generator().manual_seed(0))


@pytest.mark.parametrize("step", [1.2, -1.2])
def test_the_slanted_line_is_equation_8_at_every_depth(step):
    geometry, spot = (
        replace(FAN, angles_deg=np.arange(900) * step / 3, sad_mm=2, sdd_mm=40),
        FocalSpot.two_lobed(0.04, 0.04, 0.5, 1.6),
    )
    penumbra = DeblurredViews(projections(geometry), geometry, spot, None).penumbra

    def error(slant):
        frequency = np.fft.fftfreq(224)[:, None] + slant * np.fft.fftfreq(900)
        blurred = np.fft.ifft2(np.fft.fft2(projections(geometry)[:, 0]) * penumbra.profile_transfer(0, frequency)).real
        return rms(blurred - projections(geometry, spot)[:, 0].numpy())

    # What is left comes from sampling the sharp edges.
    assert error(penumbra.slant) < 0.55 * error(0) < 0.35 * error(-penumbra.slant)


@pytest.mark.parametrize(("photons", "slices", "gain_db"), [(None, True, 1.5), (1e5, True, 1.0), (1e5, False, 0.5)])
def test_it_beats_a_wiener_filter_that_was_tuned_on_the_truth(sunet, photons, slices, gain_db):
    lines = noisy(projections(FAN, SPOT), photons) if photons else projections(FAN, SPOT)
    restored = DeblurredViews(lines, FAN, SPOT, sunet, slices=slices).read()
    assert 20 * np.log10(best_wiener(lines, FAN, SPOT, slice_error) / slice_error(restored)) > gain_db
    assert float(restored.sum() / projections().sum()) == pytest.approx(1, abs=1e-3)


def test_a_cone_beam_is_restored_along_the_axis_too(sunet):
    spot, sharp = FocalSpot.gaussian(0.03, 0.07), projections(CONE)
    lines = noisy(projections(CONE, spot))
    restored = DeblurredViews(lines, CONE, spot, sunet).read()
    assert rms(restored - sharp) < best_wiener(lines, CONE, spot, lambda result: rms(result - sharp))
    assert rms((restored - sharp).diff(dim=1)) < 0.8 * rms((lines - sharp).diff(dim=1))


@pytest.mark.parametrize(("columns", "rows"), [(112, 2), (112, 15), (112, 16), (16, 96), (16, 4)])
def test_narrow_cones_come_closer_too(sunet, columns, rows):
    part = slice(56 - columns // 2, 56 + columns // 2), slice(40, 40 + rows) if rows < 96 else slice(None)
    lines, sharp = noisy(projections(CONE, SPOT), 1e6)[part], projections(CONE)[part]
    assert rms(DeblurredViews(lines, replace(CONE, detector_px=(columns, rows)), SPOT, sunet).read() - sharp) < rms(
        lines - sharp
    )


@pytest.mark.parametrize("leak", [0.01, 0.2])
def test_doubt_about_the_spot_leaves_broad_shapes_at_their_values(leak):
    penumbra = DeblurredViews(projections(FAN), FAN, SPOT, None).penumbra
    broad = torch.exp(-(((torch.arange(224) - 112) / 40) ** 2))[None, :, None].expand(1, 224, 8)
    first = FirstEstimate((224, 8), replace(penumbra, slant=0), ProjectionSpectrum(1, 3, 1e-6, leak))
    blurred = torch.from_numpy(ndimage.gaussian_filter1d(broad.numpy(), penumbra.sigma_px[0], 1))
    assert (first(blurred).planes - broad).abs().max() < 0.1 * (blurred - broad).abs().max()


@pytest.mark.parametrize("kind", ["grains", "foam"])
def test_a_noise_free_scan_is_not_taken_for_a_smaller_spot(kind):
    geometry, grid = (
        ScanGeometry(np.arange(512) * 360 / 512, (512, 1), 0.1, 15, 300, "fan"),
        VoxelGrid((512, 1, 512), 0.005),
    )
    sharp = Projector(geometry, grid)(torch.from_numpy(microstructure(kind, (512, 512), 2**31 + 1))[:, None])
    penumbra = DeblurredViews(sharp, geometry, FocalSpot.gaussian(0.05), None).penumbra
    frequency = np.fft.fftfreq(512)[:, None] + penumbra.slant * np.fft.fftfreq(512)
    blurred = np.fft.ifft2(np.fft.fft2(sharp[:, 0]) * np.exp(-2 * (np.pi * 9.5 / 2.355 * frequency) ** 2)).real
    assert fit_spectrum(torch.from_numpy(blurred).float()[None], penumbra).spot_share > 0.99


def test_a_measured_spot_is_used_the_right_way_round(sunet):
    spot = FocalSpot.two_lobed(0.05, 0.05, 0.3, 1.8)
    errors = [
        slice_error(DeblurredViews(noisy(projections(FAN, spot)), FAN, told, sunet).read())
        for told in (spot, FocalSpot(spot.intensity[::-1], spot.pixel_mm), FocalSpot.gaussian(0.05))
    ]
    assert errors[0] < 0.7 * min(errors[1:])


@pytest.mark.parametrize("geometry", [FAN, CONE])
@pytest.mark.parametrize("scale", [1e-4, 3e4])
def test_the_scale_of_the_values_does_not_matter(sunet, geometry, scale):
    lines = noisy(projections(geometry, SPOT))
    plain, scaled = (DeblurredViews(lines * factor, geometry, SPOT, sunet).read() / factor for factor in (1, scale))
    torch.testing.assert_close(scaled, plain, atol=2e-4, rtol=0)


def test_the_order_of_the_views_does_not_matter(sunet):
    lines, order = noisy(projections(FAN, SPOT)), np.random.RandomState(0).permutation(300)
    shuffled = DeblurredViews(lines[..., order], FAN.subset(order), SPOT, sunet).read()
    assert rms(shuffled - DeblurredViews(lines, FAN, SPOT, sunet).read()[..., order]) < 0.05 * rms(
        shuffled - lines[..., order]
    )


@given(st.sampled_from([1, 2, 7, 40, 175, 300]), st.sampled_from([1, 3, 10]), st.sampled_from([0, 1, 30, 70]))
def test_any_views_and_any_truncation_come_closer_to_the_point_source(sunet, count, stride, cut):
    views, columns = list(range(0, 300, stride))[:count], slice(cut, 224 - cut)
    if len(views) > 2 and 1.2 * views[-1] < 13:
        views = views[:2]
    geometry = replace(FAN.subset(views), detector_px=(224 - 2 * cut, 1))
    lines, sharp = noisy(projections(FAN, SPOT), 1e6)[columns, :, views], projections()[columns, :, views]
    assert rms(DeblurredViews(lines, geometry, SPOT, sunet).read() - sharp) < 0.85 * rms(lines - sharp)


def test_a_spot_that_is_stated_too_large_is_caught(sunet, caplog):
    lines = noisy(projections(FAN, SPOT), 1e7)
    views = DeblurredViews(lines, FAN, FocalSpot.gaussian(0.065), sunet)
    assert slice_error(views.read()) < 0.7 * slice_error(lines)
    assert 0.065 * views.spot_share == pytest.approx(0.04, rel=0.12) and "sharper than" in caplog.text


def test_intensities_undo_the_exact_form(sunet):
    lines = projections(FAN, SPOT, exact=True)
    assert slice_error(DeblurredViews(lines, FAN, SPOT, sunet, intensities=True).read()) < 0.6 * slice_error(lines)
    with pytest.raises(InputError, match="true scale"):
        DeblurredViews(100 * lines, FAN, SPOT, sunet, intensities=True).read()


def test_the_limits_are_named(sunet, caplog):
    lines = projections(FAN, SPOT)
    assert torch.equal(DeblurredViews(lines, FAN, FocalSpot.gaussian(0.1 / 19), sunet).read(), lines)
    assert "unchanged" in caplog.text
    DeblurredViews(lines, FAN, FocalSpot.gaussian(0.1), sunet)
    assert "19.0 pixels is beyond the 16" in caplog.text
    with pytest.raises(InputError, match="millimetres"):
        DeblurredViews(lines, FAN, FocalSpot.gaussian(40), sunet)
    with pytest.raises(InputError, match="parallel"):
        DeblurredViews(lines, replace(FAN, beam="parallel", sad_mm=None, sdd_mm=None), SPOT, sunet)


@pytest.mark.parametrize("geometry", [FAN, CONE])
@pytest.mark.parametrize("level", [0.0, 2.0])
def test_an_empty_scan_stays_empty(sunet, geometry, level):
    restored = DeblurredViews(torch.full(geometry.shape, level), geometry, SPOT, sunet).read()
    assert (restored - level).abs().max() < 1e-4


def test_a_stack_of_fans_gives_the_same_from_a_temporary_file(monkeypatch):
    geometry, lines = (
        replace(FAN, detector_px=(224, 3)),
        noisy(projections(FAN, SPOT) * torch.tensor([[1.0], [0.5], [0.8]])),
    )
    held = DeblurredViews(lines, geometry, SPOT, None).read()
    monkeypatch.setattr(source_deblur, "_HELD_BYTES", 0)
    assert torch.equal(DeblurredViews(lines, geometry, SPOT, None).read([5, 2]), held[..., [5, 2]])
    assert slice_error(2 * held[:, 1:2]) < 0.8 * slice_error(projections(FAN, SPOT))


@pytest.mark.parametrize("fwhm_mm", [0.012, 0.04, 0.06])
def test_the_spot_is_estimated_from_edges(fwhm_mm):
    found = spot_from_edges(noisy(projections(FAN, FocalSpot.gaussian(fwhm_mm))), FAN)
    assert found.fwhm_mm[0] == pytest.approx(fwhm_mm, rel=0.1)


def test_a_scan_without_edges_gives_no_spot():
    with pytest.raises(InputError, match="no clean edge"):
        spot_from_edges(torch.randn(FAN.shape), FAN)
