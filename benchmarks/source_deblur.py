"""SU-net in the paper's geometry and on measured sinograms, against a tuned Wiener filter and the sparsity baseline."""

import math

import numpy as np
import torch

from benchmarks import sparsity_deconvolution
from benchmarks.common import DATA, OUTPUT, table
from benchmarks.source_scans import GEOMETRY, GRID, OBJECTS, THICKEST, image, sinogram
from monai_blurct.bundle import load_network
from monai_blurct.calibration import spot_from_edges
from monai_blurct.data import ProjectionFile
from monai_blurct.metrics.dct_sharpness import dct_sharpness
from monai_blurct.metrics.fsim import fsim
from monai_blurct.metrics.niqe import niqe
from monai_blurct.metrics.piqe import piqe
from monai_blurct.physics import FocalSpot
from monai_blurct.physics.noise import with_photon_noise
from monai_blurct.report.pictures import Panel, panel_figure
from monai_blurct.tomography import DeblurredViews, VoxelGrid, fdk

PHOTONS = 1e5
_AXIS = torch.arange(1024) - 511.5
SEEN = torch.hypot(_AXIS[:, None], _AXIS) < 505


def tuned_wiener(lines, sharp, geometry, sigma_px):
    """``H / (H² + ε·fᵏ)`` along the columns. The truth picks ε and k, by the error that FBP would pass on."""
    frequency = torch.fft.rfftfreq(len(lines), dtype=torch.float64)[:, None]
    sweep_px = len(lines) / 2 * 2 * math.pi / geometry.views
    weight = frequency * (torch.fft.fftfreq(geometry.views).abs() <= sweep_px * frequency + 0.003)
    given, wanted = (torch.fft.rfftn(x[:, 0].double(), dim=(1, 0)) for x in (lines, sharp))
    power, cross = ((x * weight).sum(1, keepdim=True) for x in (given.abs() ** 2, (given * wanted.conj()).real))
    transfer = torch.exp(-2 * (math.pi * sigma_px * frequency) ** 2)
    filters = [
        transfer / (transfer**2 + e * (frequency / 0.1) ** k) for e in np.logspace(-8, 1, 73) for k in (0, 1, 2, 3, 4)
    ]
    best = min((one / one[0] for one in filters), key=lambda one: float((one**2 * power - 2 * one * cross).sum()))
    return torch.fft.irfft(torch.fft.rfft(lines[:, 0], dim=0) * best, len(lines), 0)[:, None].float()


def case(name, spot_mm, photons, points=None):
    """The object, its two sinograms, and the factor by which they were scaled."""
    scale = THICKEST / float(sinogram(name).max())
    lines = sinogram(name, spot_mm, points) * scale
    return (
        image(name),
        sinogram(name) * scale,
        with_photon_noise(lines, photons, torch.Generator().manual_seed(0)) if photons else lines,
        scale,
    )


def scores(result, truth):
    """RMSE, PSNR and FSIM against the object, whose range is 0 to 1, within the field of view."""
    error = float((result - truth)[SEEN].square().mean().sqrt())
    return (
        error,
        -20 * math.log10(error),
        float(fsim(*(255 * (x * SEEN).clamp(0, 1)[None, None] for x in (result, truth)))),
    )


def by_sparsity(blurred, truth):
    """Its last step's weight is picked with the truth in hand."""
    kernel = sparsity_deconvolution.estimate_kernel(blurred[256:768, 256:768], 25)
    results = (sparsity_deconvolution.deconvolve(blurred * SEEN, kernel, weight) for weight in (1e2, 1e3, 1e4, 1e5))
    return min(results, key=lambda result: float((result - truth)[SEEN].square().mean()))


def slices_of(name, spot_mm, photons, network, with_peers, points=None):
    truth, sharp, lines, scale = case(name, spot_mm, photons, points)
    spot, sigma_px = FocalSpot.gaussian(spot_mm), spot_mm * 190 / 2.355
    sinograms = {
        "Wiener": tuned_wiener(lines, sharp, GEOMETRY, sigma_px),
        "SU-net": DeblurredViews(lines, GEOMETRY, spot, network).read(),
    }
    if with_peers:
        sinograms |= {
            "blurred": lines,
            "SU-net on the sinogram": DeblurredViews(lines, GEOMETRY, spot, network, slices=False).read(),
        }
    results = {method: fdk(values, GEOMETRY, GRID)[:, 0] / scale for method, values in sinograms.items()}
    return truth, results | ({"sparsity": by_sparsity(results["blurred"], truth)} if with_peers else {})


def papers_geometry(network):
    rows, gains = [], []
    for spot_mm in (0.05, 0.025, 0.08):
        for photons in (None, PHOTONS):
            title, found, pictures = [f"{1000 * spot_mm:g} µm", f"{photons:,.0f}" if photons else "no noise"], {}, []
            for name in OBJECTS:
                truth, results = slices_of(name, spot_mm, photons, network, spot_mm == 0.05)
                for method, result in results.items():
                    found.setdefault(method, []).append(scores(result, truth))
                pictures.append(
                    [
                        Panel(method, x[380:640, 380:640], (0, 1), "")
                        for method, x in {"truth": truth, **results}.items()
                    ]
                )
            for method in [
                method
                for method in ("blurred", "sparsity", "Wiener", "SU-net on the sinogram", "SU-net")
                if method in found
            ]:
                error, psnr, similarity = np.mean(found[method], 0).tolist()
                rows.append([*title, method, f"{error:.4f}", psnr, f"{similarity:.4f}"])
            gain = np.subtract(found["SU-net"], found["Wiener"])[:, 1]
            gains.append([*title, *gain.tolist(), float(gain.mean())])
            panel_figure(pictures[::2]).savefig(OUTPUT / f"sunet {' '.join(title)}.png", dpi=60)
    # The paper's ten source points leave aliasing, which a real spot does not.
    smooth = [slices_of(name, 0.05, None, network, False, 31) for name in OBJECTS]
    gain = [scores(found["SU-net"], truth)[1] - scores(found["Wiener"], truth)[1] for truth, found in smooth]
    gains.append(["50 µm, 31 source points", "no noise", *gain, float(np.mean(gain))])
    table("The paper's geometry: means over seven objects", ["spot", "photons", "method", "RMSE", "PSNR", "FSIM"], rows)
    table("SU-net less Wiener, dB", ["spot", "photons", *OBJECTS, "mean"], gains)


def spot_estimates():
    def estimate(name, spot_mm):
        try:
            return f"{1000 * spot_from_edges(case(name, spot_mm, PHOTONS)[2], GEOMETRY).fwhm_mm[0]:.1f}"
        except ValueError:
            return "refused"

    rows = [[f"{1000 * mm:g}", *(estimate(name, mm) for name in OBJECTS)] for mm in (0.025, 0.05, 0.08)]
    table("The spot from edges, µm", ["true", *OBJECTS], rows)


def helsinki(network, penumbra_px=8.0):
    """The added blur smooths the scan's own noise, so noise of that strength is added again."""
    rows, pictures = [], []
    for name in ("ta", "tb", "tc"):
        with ProjectionFile(DATA / "projections" / "htc2022" / f"htc2022_{name}_full.mat") as scan:
            sharp, geometry = scan.read(), scan.geometry
        sigma_px, noise = penumbra_px / 2.355, float(sharp.diff(2, 0).abs().median()) / 0.6745 / 6**0.5
        transfer = torch.exp(-2 * (math.pi * sigma_px * torch.fft.rfftfreq(len(sharp))) ** 2)[:, None, None]
        lines = torch.fft.irfft(torch.fft.rfft(sharp, dim=0) * transfer, len(sharp), 0)
        lines += noise * torch.randn(lines.shape, generator=torch.Generator().manual_seed(0))
        spot, grid = (
            FocalSpot.gaussian(penumbra_px * geometry.pixel_mm[0] / (geometry.magnification - 1)),
            VoxelGrid((512, 1, 512), geometry.pixel_mm[0] / geometry.magnification),
        )
        sinograms = {"original": sharp, "blurred": lines, "Wiener": tuned_wiener(lines, sharp, geometry, sigma_px)}
        sinograms["SU-net"] = DeblurredViews(lines, geometry, spot, network).read()
        slices = {method: fdk(values, geometry, grid)[:, 0] for method, values in sinograms.items()}
        white = 1.3 * float(slices["original"].quantile(0.7))
        for method, result in slices.items():
            grey = 255 * (result / white).clamp(0, 1).numpy()
            errors = [
                float(x.square().mean().sqrt())
                for x in (sinograms[method] - sharp, 1000 * (result - slices["original"]))
            ]
            rows.append(
                [name, method, f"{errors[0]:.4f}", errors[1], piqe(grey), niqe(grey), f"{dct_sharpness(grey):.3f}"]
            )
        pictures.append([Panel(method, result, (0, round(white, 3)), "1/mm") for method, result in slices.items()])
    panel_figure(pictures).savefig(OUTPUT / "sunet helsinki.png", dpi=110)
    table(
        "Helsinki, with 8 pixels of blur added",
        ["scan", "", "sinogram's RMSE", "slice's RMSE, 1/m", "PIQE", "NIQE", "DCT"],
        rows,
    )


def main() -> None:
    network = load_network("microct_source_deblur")
    helsinki(network)
    papers_geometry(network)
    spot_estimates()
