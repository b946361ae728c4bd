"""Held-out patients, published kernels that MoDL never trained on, and noise in the input."""

import itertools
import math
from collections import defaultdict

import numpy as np
import torch
from monai.data import MetaTensor
from scipy import ndimage

from benchmarks.common import DATA, apply_direct, direct_unet, scored_pixels, table, without_network
from monai_blurct.bundle import load_network
from monai_blurct.calibration import calibrate_pair
from monai_blurct.data import catalogue_profile, load_mtf, read_scan
from monai_blurct.physics import MTF, FourierBlur, FourierGrid, KernelProfile, ct_noise
from monai_blurct.physics.padding import fill_padding, find_padding
from monai_blurct.physics.phantoms import Disc, disc_image
from monai_blurct.transforms import KernelSynthesis

# Per patient: the slice that calibrates, and the one that is scored.
SLICES = {"liver-009": (20, 45), "chest-b31f-0001": (2, 6), "chest-lung-a056396": (0, 4)}
PAIRS = (("B40", "B70"), ("B30", "D45"), ("STANDARD", "D"), ("B70", "B40"))
FIELDS_OF_VIEW_CM = (5, 10, 15, 20, 35)
NOISE_HU = 15.0
MARGIN_PX = 64


def zoomed(image: torch.Tensor, step: float) -> torch.Tensor:
    """The middle of a slice, sampled every ``step`` pixels, on 512 pixels and a margin."""
    filled = fill_padding(image[None, None], find_padding(image)[None, None])[0, 0].numpy()
    size = 512 + 2 * MARGIN_PX
    offset = 255.5 - step * (size - 1) / 2
    return torch.from_numpy(
        ndimage.affine_transform(filled, [step, step], offset, (size, size), order=5, mode="mirror")
    )


def reconstructed(anatomy: torch.Tensor, pixel_mm: float, mtf: MTF) -> torch.Tensor:
    grid = FourierGrid(tuple(anatomy.shape), (pixel_mm, pixel_mm))
    blurred = FourierBlur(grid, mtf(grid.radial_frequency_per_mm())).forward(anatomy)
    return blurred[MARGIN_PX:-MARGIN_PX, MARGIN_PX:-MARGIN_PX]


def as_scan(image: torch.Tensor, pixel_mm: float) -> MetaTensor:
    return MetaTensor(image[None, ..., None], affine=torch.diag(torch.tensor([pixel_mm, pixel_mm, 1, 1.0])))


def ratio_filters(source: MTF, target: MTF) -> list[KernelProfile]:
    """The true MTF ratio under a Tikhonov weight, and under a Wiener weight, each at a range of strengths."""
    frequency = torch.linspace(0, 2, 200, dtype=torch.float64)
    before, after = source(frequency) + 1e-6, target(frequency) + 1e-6
    gains = [(before * after + 1e-8) * (1 + weight) / (before**2 + weight) for weight in np.geomspace(3e-4, 0.3, 7)]
    tikhonov = [KernelProfile("a", "b", frequency, gain[0] / gain, (1,) * 200) for gain in gains]
    return tikhonov + [KernelProfile.from_mtfs(source, target, NOISE_HU * factor) for factor in (0.7, 1, 1.4, 2, 3)]


def scores(patient: str, kernels: tuple[str, str], pixel_mm: float, anatomy, networks) -> dict[str, float]:
    """PSNR in dB over a range of 2000 HU."""
    source, target = map(load_mtf, kernels)
    noise = ct_noise((2, 512, 512), (pixel_mm,) * 2, source, NOISE_HU, torch.Generator().manual_seed(len(patient)))
    inputs = [(reconstructed(a, pixel_mm, source) + n).round() for a, n in zip(anatomy, noise, strict=True)]
    truths = [reconstructed(a, pixel_mm, target) for a in anatomy]
    profile = calibrate_pair(as_scan(inputs[0], pixel_mm), as_scan(truths[0], pixel_mm), network=networks["modl"])
    scan, scored = as_scan(inputs[1], pixel_mm), scored_pixels(inputs[1][..., None])[..., 0]

    def psnr(result: torch.Tensor) -> float:
        error = result.as_subclass(torch.Tensor).reshape(512, 512) - truths[1]
        return 10 * math.log10(2000**2 / float(error[scored].square().mean()))

    oracle = calibrate_pair(scan, as_scan(truths[1], pixel_mm))
    grid = FourierGrid((512, 512), (pixel_mm, pixel_mm))
    extended, filters = grid.extend(inputs[1]), [*ratio_filters(source, target), profile, oracle]
    return {
        "input": psnr(scan),
        "ratio": max(psnr(grid.crop(grid.filter(extended, p.response(grid).gain))) for p in filters),
        "local": psnr(KernelSynthesis(profile, without_network)(scan)),
        "direct": psnr(apply_direct(networks["direct"], inputs[1])),
        "modl": psnr(KernelSynthesis(profile, networks["modl"])(scan)),
    }


def main() -> None:
    networks = {"modl": load_network(), "direct": direct_unet()}
    scans = {patient: read_scan(DATA / "ct/val" / patient, allow_uneven=True) for patient in SLICES}
    for title, to_scale in (
        ("Whole slices, shrunk into the field of view", False),
        ("Anatomy at its true scale", True),
    ):
        results = defaultdict(list)
        for (patient, scan), cm in itertools.product(scans.items(), FIELDS_OF_VIEW_CM):
            pixel_mm = 10 * cm / 512
            step = pixel_mm / float(scan.pixdim[0]) if to_scale else 1.0
            anatomy = [zoomed(scan.as_tensor()[0, ..., index], step) for index in SLICES[patient]]
            for kernels in PAIRS:
                results[cm, kernels].append(scores(patient, kernels, pixel_mm, anatomy, networks))
        report(title, results)
    water_and_identity(networks["modl"])


def report(title: str, results: dict) -> None:
    def mean(method: str, fields=FIELDS_OF_VIEW_CM, pairs=PAIRS) -> float:
        return float(np.mean([score[method] for cm in fields for kernels in pairs for score in results[cm, kernels]]))

    def row(label: str, **selection) -> list[object]:
        means = [mean(method, **selection) for method in ("input", "ratio", "local", "modl")]
        return [label, *means, means[-1] - means[1]]

    rows = [row(f"{cm} cm", fields=[cm]) for cm in FIELDS_OF_VIEW_CM] + [row(" to ".join(p), pairs=[p]) for p in PAIRS]
    header = ["cases", "input", "best-tuned ratio", "ratio + local gain", "MoDL", "MoDL less ratio"]
    table(f"{title}: PSNR in dB", header, [*rows, row("all")])
    rows = [
        [f"{cm} cm", *(mean(method, [cm], pairs) for pairs in (PAIRS[1:3], PAIRS[:1]) for method in ("direct", "modl"))]
        for cm in FIELDS_OF_VIEW_CM
    ]
    header = ["field of view", "unseen pairs: direct", "MoDL", "the direct U-Net's own pair: direct", "MoDL"]
    table(f"{title}: sharpening against the direct U-Net", header, rows)


def water_and_identity(network: torch.nn.Module) -> None:
    profiles = [KernelProfile.from_mtfs(*map(load_mtf, kernels), noise) for kernels in PAIRS for noise in (0, NOISE_HU)]
    profiles += [catalogue_profile(*pair) for pair in (("FC17", "FC56"), ("FC56", "FC17"), ("UB", "YA"), ("YA", "UB"))]
    shifts, changes, kernel = [], [], load_mtf("B40")
    for cm in (5, 20, 35):
        pixel_mm = 10 * cm / 512
        noise = ct_noise((512, 512), (pixel_mm,) * 2, kernel, NOISE_HU, torch.Generator().manual_seed(0))
        scan = as_scan(disc_image([Disc((0, 0), 200 * pixel_mm, 1000)], 512, pixel_mm, kernel) + noise, pixel_mm)
        shifts += [float((KernelSynthesis(p, network)(scan) - scan)[0, 156:356, 156:356].mean()) for p in profiles]
        changes.append(float((KernelSynthesis(catalogue_profile("B40", "B40"), network)(scan) - scan).abs().max()))
    rows = [
        ["Largest shift of water", f"{max(map(abs, shifts)):.3f}"],
        ["Largest change at a ratio of one", f"{max(changes):.3f}"],
    ]
    table("CT numbers", ["check", "HU"], rows)
