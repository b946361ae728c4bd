"""RMSE against the scanner's own reconstruction, on the test slices; profiles come from the fit slices."""

import statistics

from monai.data import MetaTensor

from benchmarks.common import PAIRS, ROOT, read_pair, rmse, scored_pixels, table, without_network
from monai_blurct.bundle import load_network
from monai_blurct.calibration import calibrate_pair
from monai_blurct.data import load_weights
from monai_blurct.transforms import KernelSynthesis


def main() -> None:
    network, rows = load_network(), []
    unseen = load_weights(load_network(), ROOT / "benchmarks/weights/simulation_only.pt")
    for pair, kernels in PAIRS.items():
        fit, test = read_pair(pair, "fit"), read_pair(pair, "test")
        scored = scored_pixels(test[kernels[0]].as_tensor()[0])
        for source, target in (kernels, kernels[::-1]):
            profile = calibrate_pair(fit[source], fit[target], network=network)
            results = [KernelSynthesis(profile, method)(test[source]) for method in (None, without_network, network)]
            checked = calibrate_pair(fit[source], fit[target], network=unseen)
            results.insert(2, KernelSynthesis(checked, unseen)(test[source]))
            singles = []
            for index in range(0, fit[source].shape[-1], fit[source].shape[-1] // 9):
                one = (MetaTensor(fit[k].as_tensor()[..., [index]], affine=fit[k].affine) for k in (source, target))
                synthesis = KernelSynthesis(calibrate_pair(*one, network=network), network, force=True)
                singles.append(rmse(synthesis(test[source]), test[target], scored))
            errors = [rmse(result, test[target], scored) for result in (test[source], *results)]
            within = f"{sum(error <= 1.1 * errors[-1] for error in singles)} of {len(singles)}"
            rows.append([f"{source} to {target}", *errors, statistics.median(singles), max(singles), within])
    header = [
        "pair",
        "untouched",
        "ratio",
        "ratio + local gain",
        "MoDL, pair unseen",
        "MoDL",
        "one slice: median",
        "worst",
        "within 10%",
    ]
    table("Real pairs, RMSE in HU", header, rows)
