"""Rewrites the curves that ship with the package from the real scans: the pairs, GE LUNG and NIQE's model."""

from dataclasses import replace

from benchmarks.common import DATA, PAIRS, ROOT, read_pair
from monai_blurct.calibration import calibrate_pair
from monai_blurct.calibration.noise_mtf import estimate_mtf_from_noise, relative_to
from monai_blurct.data import read_scan, save_mtf, save_profile
from monai_blurct.data.catalogue import FOLDER
from monai_blurct.data.stored import save_json
from monai_blurct.metrics.niqe import fit_pristine_model
from monai_blurct.metrics.scores import grey_slices
from monai_blurct.physics import MTF

CREDITS = {
    "toshiba-chest": "a chest scan on a Toshiba Aquilion ONE (TCIA COVID-19-NY-SBU, doi:10.7937/tcia.bbag-2923, "
    "CC BY 4.0)",
    "philips-skull-phantom": "a skull phantom, UB with iterative denoising (P. Morgan, in neurolabusc/dcm_qa_ct, "
    "BSD-2-Clause)",
}
LUNG = ("chest-lung-01068", "abdomen-lung-00189")
STANDARD = ("chest-0117", "liver-006", "liver-007", "liver-011", "lidc-0001")


def main() -> None:
    for pair, kernels in PAIRS.items():
        scans = read_pair(pair, "fit")
        for source, target in (kernels, kernels[::-1]):
            profile = calibrate_pair(scans[source], scans[target])
            slices, pixel_mm = scans[source].shape[-1], float(scans[source].pixdim[0])
            origin = f"{slices} slices in both kernels, at {pixel_mm:.2f} mm pixels, of {CREDITS[pair]}"
            save_profile(replace(profile, origin=origin), FOLDER / f"{source}-to-{target}.json", overwrite=True)

    lung, standard = (
        [read_scan(DATA / "ct/train" / n, allow_uneven=True) for n in names] for names in (LUNG, STANDARD)
    )
    nyquist = min(0.5 / float(scan.pixdim[0]) for scan in lung)
    estimates = estimate_mtf_from_noise(standard), estimate_mtf_from_noise(lung)
    origin = (
        f"STANDARD times the ratio of the noise spectra in {len(lung)} LUNG and {len(standard)} STANDARD patient scans "
        f"(TCIA, CC BY 3.0 and 4.0), held constant above {nyquist:.2f} cycles/mm; not a vendor's curve"
    )
    curve = relative_to(MTF.from_mtf50(0.39, 0.63), *estimates, nyquist)
    save_mtf(replace(curve, name="LUNG", origin=origin), FOLDER / "LUNG.json", overwrite=True)

    sharp = [*lung, read_scan(DATA / "ct/train/chest-fc56-a042359")]
    mean, covariance = fit_pristine_model(image[0].numpy() for scan in sharp for image in grey_slices(scan))
    model = {
        "origin": f"{sum(scan.shape[-1] for scan in sharp)} slices in GE LUNG and Toshiba FC56, from -1000 to 1000 HU "
        "(TCIA CMB-CRC, CPTAC-PDA and COVID-19-NY-SBU, CC BY 4.0)",
        "mean": [float(f"{value:.8g}") for value in mean],
        "covariance": [[float(f"{value:.8g}") for value in row] for row in covariance],
    }
    save_json(model, ROOT / "monai_blurct/metrics/niqe_sharp_ct.json", overwrite=True)


if __name__ == "__main__":
    main()
