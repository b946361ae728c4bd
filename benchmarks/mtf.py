"""Measured MTF50 against the closed form, and the real phantoms."""

import numpy as np
import torch

from benchmarks.common import DATA, OUTPUT, table
from monai_blurct.data import load_mtf, read_scan
from monai_blurct.metrics import measure_mtf, measure_nps
from monai_blurct.physics import MTF, ct_noise
from monai_blurct.physics.phantoms import Disc, disc_image
from monai_blurct.report.plots import mtf_figure

PIXELS_MM = (0.1, 0.2, 0.4, 0.6, 0.8)
KERNELS = (MTF.from_mtf50(0.4), load_mtf("B30"), load_mtf("B70"))
NOISE_HU, NOISY_SLICES = 10.0, 5
# The wire peaks at about 1,500 HU under a standard kernel.
OBJECTS = {"wire": (0.05, 250_000.0), "edge": (7.0, 900.0)}


def errors_percent(target: str, pixel_mm: float, noisy: bool) -> list[float]:
    random, errors = np.random.RandomState(0), []
    for kernel in KERNELS:
        size = max(128, round(40 / pixel_mm))
        discs = [Disc((0, 0), 0.46 * size * pixel_mm, 1000), Disc(tuple(random.uniform(-3, 3, 2)), *OBJECTS[target])]
        image = disc_image(discs, size, pixel_mm, kernel)
        for seed in range(3 if noisy else 1):
            shape, generator = (NOISY_SLICES if noisy else 1, size, size), torch.Generator().manual_seed(seed)
            scan = (image + ct_noise(shape, (pixel_mm,) * 2, kernel, NOISE_HU * noisy, generator)).round()
            measured = measure_mtf(scan.movedim(0, -1)[None], target, spacing_mm=(pixel_mm, pixel_mm, 1))
            errors.append(abs(100 * (measured.mtf50 / kernel.frequency_at(0.5) - 1)))
    return errors


def main() -> None:
    rows = [
        [f"{target}{', noisy' * noisy}", *(max(errors_percent(target, mm, noisy)) for mm in PIXELS_MM)]
        for target in OBJECTS
        for noisy in (False, True)
    ]
    table("Largest error of MTF50, in percent", ["object", *(f"{mm} mm" for mm in PIXELS_MM)], rows)

    rows, curves = [], {}
    for name in ("catphan-cbct", "ge-qa/resolution.dcm", "ge-qa/water-1.dcm"):
        scan = read_scan(DATA / "phantoms" / name)
        measured, noise = measure_mtf(scan, "edge"), measure_nps(scan).to_dict()
        curves[name] = measured.mtf
        edge = f"{2 * measured.radius_mm:.0f} mm, {measured.contrast_hu:.0f} HU"
        rows.append([name, edge, measured.mtf50, measured.mtf10, noise["variance_hu2"], noise["integral_hu2"]])
    table("Real phantoms", ["scan", "disc", "MTF50", "MTF10", "variance", "integral of the NPS"], rows)
    mtf_figure(curves).savefig(OUTPUT / "phantoms.png")
