"""SU-net's ablation: each variant is trained from scratch for the same steps, on the same patches."""

import numpy as np

from benchmarks.common import DATA, OUTPUT, table
from benchmarks.source_deblur import PHOTONS, case, scores
from benchmarks.source_scans import GEOMETRY, GRID, OBJECTS
from monai_blurct.bundle.running import parse_bundle, run_config
from monai_blurct.physics import FocalSpot
from monai_blurct.tomography import DeblurredViews, fdk

STEPS = 600
VARIANTS = {"SU-net": {}, "no blocks": {"blocks": [0] * 5}, "no gradient loss": {"gradient_weight": 0}}


def trained(variant):
    """A finished run resumes at its end, so the variants can be trained apart."""
    folder = OUTPUT / "ablation" / variant
    settings = {
        "dataset_dir": DATA / "ct" / "train",
        "output_dir": folder,
        "epochs": STEPS // 100,
        "epoch_length": 100,
        "workers": 0,
    }
    is_done = (folder / "model.pt").exists()
    parser = parse_bundle(
        "microct_source_deblur",
        ["train.json"],
        settings | VARIANTS[variant] | {"initial_weights": folder / "model.pt" if is_done else None},
    )
    if not is_done:
        run_config(parser)
    return parser.get_parsed_content("network").eval()


def main() -> None:
    rows = []
    for variant in VARIANTS:
        network, cells = trained(variant), []
        for photons in (None, PHOTONS):
            found = []
            for truth, _, lines, scale in (case(name, 0.05, photons) for name in OBJECTS):
                restored = DeblurredViews(lines, GEOMETRY, FocalSpot.gaussian(0.05), network).read()
                found.append(scores(fdk(restored, GEOMETRY, GRID)[:, 0] / scale, truth))
            cells.append("{:.4f} / {:.2f} / {:.4f}".format(*np.mean(found, 0)))
        rows.append([variant, *cells])
    table(f"After {STEPS} steps, at 50 µm: RMSE / PSNR / FSIM", ["", "no noise", f"{PHOTONS:,.0f} photons"], rows)
