"""``make bench`` prints every published figure; ``make bench ONLY="speed wire"`` runs some. Use an idle machine."""

import importlib
import sys

import torch

from benchmarks.common import DATA, OUTPUT

NAMES = ("conformance", "real_pairs", "simulated", "speed", "packaging", "mtf", "wire", "noise_estimate", "fine_tuning")
NAMES += ("tomography", "tomography_speed", "focal_spot", "deconvolution_speed", "motion", "surface")
NAMES += ("source_deblur", "source_ablation", "deblurtomo", "projection_speed")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"unknown benchmark {min(unknown)}; choose from {', '.join(NAMES)}")
    if not (DATA / "pairs").is_dir():
        sys.exit(f"the real scans are not at {DATA}; run make bench DATA=FOLDER")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in sys.argv[1:] or NAMES:
        importlib.import_module(f"benchmarks.{name}").main()
