"""The paper's wire experiment, simulated: B40 to B70 at a 10 cm field of view."""

import torch

from benchmarks.common import OUTPUT, apply_direct, direct_unet, table
from monai_blurct.bundle import load_network
from monai_blurct.data import catalogue_profile, load_mtf
from monai_blurct.metrics import measure_mtf
from monai_blurct.physics import ct_noise
from monai_blurct.physics.phantoms import Disc, disc_image
from monai_blurct.report.plots import mtf_figure
from monai_blurct.transforms import KernelSynthesis

PIXEL_MM, NOISE_HU, SLICES = 100 / 512, 5.0, 4


def main() -> None:
    discs = [Disc((0, 0), 45, 1000), Disc((10.1, -6.2), 0.05, 250_000)]
    soft, sharp = (disc_image(discs, 512, PIXEL_MM, load_mtf(kernel)) for kernel in ("B40", "B70"))
    noise = ct_noise((SLICES, 512, 512), (PIXEL_MM,) * 2, load_mtf("B40"), NOISE_HU, torch.Generator().manual_seed(0))
    inputs, direct = (soft + noise).round(), direct_unet()
    modl = KernelSynthesis(catalogue_profile("B40", "B70"), load_network(), spacing_mm=PIXEL_MM)
    images = {
        "input, B40": inputs,
        "target, B70": sharp[None],
        "direct U-Net": torch.stack([apply_direct(direct, image) for image in inputs]),
        "MoDL": modl(inputs).as_tensor(),
    }
    found = {
        name: measure_mtf(x.movedim(0, -1)[None], spacing_mm=(PIXEL_MM, PIXEL_MM, 1)) for name, x in images.items()
    }
    wanted = found["target, B70"].mtf50
    rows = [
        [n, f"{m.mtf50:.3f}", f"{100 * (m.mtf50 / wanted - 1):+.1f}%", m.mtf10, max(m.mtf.values)]
        for n, m in found.items()
    ]
    table("Wire at a 10 cm field of view, cycles/mm", ["image", "MTF50", "against the target", "MTF10", "peak"], rows)
    mtf_figure({name: measured.mtf for name, measured in found.items()}).savefig(OUTPUT / "wire.png")
