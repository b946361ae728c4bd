"""DeblurTomo and the blind voxel fit against tuned baselines, and the paper's ablation."""

import time
from functools import cache, partial

import numpy as np
import torch

from benchmarks.blurry_scans import LIMITED_ARC_DEG, VOLUMES, scan
from benchmarks.common import DATA, OUTPUT, blurct, fastest, table
from monai_blurct.engines import FieldSettings, fit_field
from monai_blurct.networks import AttenuationField
from monai_blurct.physics import ViewBlur
from monai_blurct.report.pictures import Panel, panel_figure
from monai_blurct.tomography import asd_pocs, fdk, fit_blind, sart_tv

ABLATIONS = {
    "all parts, five rays": {},
    "frequency encoder": {"encoder": "frequency"},
    "no RCN or WPN (NAF)": {"rays": 0},
    "no WPN": {"wpn": False},
    "no constraint": {"constraint_weight": 0},
    "three rays": {"rays": 3},
    "nine rays": {"rays": 9},
    "all parts, started from FDK": {"start": "fdk"},
}


def richardson_lucy(projections, blur, iterations):
    """Told each view's true blur and shift. The offset keeps noise in air from making values negative."""
    offset = 0.1 * float(projections.max())
    measured = estimate = (projections + offset).clamp(min=1e-3 * offset)
    for _ in range(iterations):
        estimate = (
            estimate
            * blur.adjoint(measured / blur(estimate).clamp(min=1e-3 * offset))
            / blur.adjoint(measured * 0 + 1).clamp(min=0.2)
        )
    return estimate - offset


def timed(case, work):
    started = time.perf_counter()
    volume = work()
    seconds = time.perf_counter() - started
    return *case.scores(volume), seconds, volume


def tuned(case, work, start, factor=2.0, most=float("inf")):
    """The setting and the result with the best PSNR, found by climbing with the truth in hand."""
    result = cache(lambda power: timed(case, lambda: work(start * factor**power)))
    power = 0
    for step in (-1, 1):
        while start * factor ** (power + step) <= most and result(power + step)[0] > result(power)[0] + 0.005:
            power += step
        if power:
            break
    return start * factor**power, result(power)


def tuned_iteration(case, method, start):
    """The strength, then the number of passes, then the strength again."""
    strength = tuned(case, partial(method, 16), start)[0]
    passes = round(tuned(case, lambda count: method(max(1, round(count)), strength), 16, most=64)[0])
    return tuned(case, partial(method, max(1, passes)), strength, 4.0)[1]


def baselines(case, projections, start):
    inputs, none = (projections, case.geometry, case.grid), ViewBlur.uniform(case.geometry.views)
    results = {"FDK": tuned(case, partial(fdk, *inputs, "hann"), 1.0, 1.4, most=1.0)[1]}
    for name, method in (("SART-TV", sart_tv), ("ASD-POCS", asd_pocs)):
        results[name] = tuned_iteration(case, partial(method, *inputs, enlarge=False), start)
    strength = tuned(case, lambda value: fit_blind(*inputs, 30, value, blur=none).volume, start)[0]
    results["NAF"] = timed(case, lambda: fit_field(*inputs, FieldSettings(rays=0, strength=strength)).field.sample())
    return results


def ours(case):
    inputs = case.projections, case.geometry, case.grid
    return {
        "blind": timed(case, lambda: fit_blind(*inputs).volume),
        "DeblurTomo": timed(case, lambda: fit_field(*inputs).field.sample()),
    }


def after_deconvolution(case):
    def reconstruct(iterations):
        restored = richardson_lucy(case.projections, case.blur, round(iterations))
        return sart_tv(restored, case.geometry, case.grid, 10, 0.5, enlarge=False)

    restored = richardson_lucy(case.projections, case.blur, round(tuned(case, reconstruct, 32)[0]))
    return {f"Richardson–Lucy, {name}": result for name, result in baselines(case, restored, 0.5).items()}


def cell(result):
    return "{:.2f} / {:.3f} / {:.0f}".format(*result[:3])


def draw(case, results, name):
    volumes = {"truth": case.truth} | {method: result[3] for method, result in results.items()}
    panels = [Panel(title, volume[:, volume.shape[1] // 2], (0, 0.03), "1/mm") for title, volume in volumes.items()]
    panel_figure([panels[:6], panels[6:]] if len(panels) > 6 else [panels]).savefig(
        OUTPUT / f"deblurtomo {name}.png", dpi=60
    )


def comparison():
    columns = {}
    for name in VOLUMES:
        for arc_deg in (360, LIMITED_ARC_DEG):
            case, title = scan(name, arc_deg), f"{name}, {arc_deg}°"
            columns[title] = baselines(case, case.projections, 1.0) | after_deconvolution(case) | ours(case)
            draw(case, columns[title], title)
    rows = [[method, *(cell(column[method]) for column in columns.values())] for method in columns[title]]
    table("Blurry views: PSNR / SSIM / seconds", ["", *columns], rows)


def unblurred():
    columns = {}
    for name in VOLUMES:
        case = scan(name, is_blurred=False)
        columns[name] = baselines(case, case.projections, 1.0) | ours(case)
    rows = [[method, *(cell(column[method]) for column in columns.values())] for method in columns[name]]
    table("Noisy views without blur: PSNR / SSIM / seconds", ["", *columns], rows)


def larger():
    case = scan("chest", size=128)
    inputs = case.projections, case.geometry, case.grid
    results = {
        "FDK": timed(case, lambda: fdk(*inputs, "hann", 0.5)),
        "blind": timed(case, lambda: fit_blind(*inputs).volume),
    }
    table("Chest at 128³: PSNR / SSIM / seconds", list(results), [list(map(cell, results.values()))])


def ablation():
    """From scratch, since a start from voxels would hand each variant the blur."""
    case, rows = scan("chest"), []
    for name, changes in ABLATIONS.items():
        options = {"start": "scratch", **changes}
        network = AttenuationField(options.pop("encoder", "hash"))
        fit = partial(fit_field, case.projections, case.geometry, case.grid, FieldSettings(**options), network)
        rows.append([name, cell(timed(case, lambda fit=fit: fit().field.sample()))])
    table("Ablation on the chest, 500 steps each", ["", "PSNR / SSIM / seconds"], rows)


def cylinder():
    """Measured, so there is no truth to score against: look at the picture."""
    geometry, panels = OUTPUT / "cylinder.yaml", []
    geometry.write_text("sad_mm: 308.7\nsdd_mm: 457.7\npixel_mm: 0.3703\nangles_deg: from-names\naxis: horizontal\n")
    for method, *options in (("fdk", "--filter", "hann"), ("blind",), ("deblurtomo",)):
        files = (
            DATA / "projections" / "cylinder",
            OUTPUT / f"cylinder {method}.npy",
            "--report",
            OUTPUT / f"cylinder {method}.html",
        )
        settings = "--geometry", geometry, "--find-centre", "--bin", 3, "--size", 96, "--overwrite", "--method", method
        seconds, printed = fastest(partial(blurct, "reconstruct", *files, *settings, *options), 1)
        volume = torch.from_numpy(np.load(files[1]).T)
        print(f"\n{method}, {seconds:.0f} s\n{printed}")
        panels.append([Panel(method, plane, (0, 0.03), "1/mm") for plane in (volume[:, 48], volume[..., 48])])
    panel_figure(list(zip(*panels, strict=True))).savefig(OUTPUT / "cylinder.png", dpi=90)


def main() -> None:
    torch.manual_seed(0)
    for part in (comparison, unblurred, larger, ablation, cylinder):
        part()
