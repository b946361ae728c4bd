"""The estimator behind the catalogue's GE LUNG, on the Toshiba pair, where the answer is known."""

import torch

from benchmarks.common import read_pair, rmse, scored_pixels, table
from monai_blurct.calibration import calibrate_pair
from monai_blurct.calibration.noise_mtf import estimate_mtf_from_noise, relative_to
from monai_blurct.physics import KernelProfile
from monai_blurct.transforms import KernelSynthesis


def main() -> None:
    fit, test = read_pair("toshiba-chest", "fit"), read_pair("toshiba-chest", "test")
    soft, sharp = (estimate_mtf_from_noise([fit[kernel]]) for kernel in ("FC17", "FC56"))
    estimated = KernelProfile.from_mtfs(soft, relative_to(soft, soft, sharp, 0.5 / float(fit["FC17"].pixdim[0])))
    measured = calibrate_pair(fit["FC17"], fit["FC56"])
    frequency = torch.arange(1, 8) / 10
    known, guess = measured.gain(frequency), estimated.gain(frequency)
    rows = [["measured", *known.tolist()], ["from noise", *guess.tolist()]]
    rows.append(["error", *(f"{error:+.0%}" for error in (guess / known - 1).tolist())])
    table("Gain from FC17 to FC56", ["cycles/mm", *(f"{f:.1f}" for f in frequency.tolist())], rows)
    scored = scored_pixels(test["FC17"].as_tensor()[0])
    results = {"untouched": test["FC17"]}
    results |= {
        n: KernelSynthesis(p, force=True)(test["FC17"]) for n, p in (("from noise", estimated), ("measured", measured))
    }
    table(
        "Its ratio filter on the test slices",
        ["profile", "RMSE, HU"],
        [[n, rmse(r, test["FC56"], scored)] for n, r in results.items()],
    )
