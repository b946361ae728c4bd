"""The speed and memory of source deblurring, and the speed of the hash encoding."""

import sys

import numpy as np
import torch
from monai.networks.nets import BasicUNet

from benchmarks.common import OUTPUT, fastest, run, table
from benchmarks.source_deblur import PHOTONS, case
from benchmarks.source_scans import GEOMETRY
from monai_blurct.bundle import load_network
from monai_blurct.data import save_geometry
from monai_blurct.networks import HashEncoding
from monai_blurct.physics import FocalSpot
from monai_blurct.tomography import DeblurredViews, ScanGeometry

_PEAK = """
import sys
from monai_blurct.bundle import run_bundle
run_bundle("microct_source_deblur", sys.argv[1], sys.argv[2], spot_mm=0.05, overwrite=True)
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1])
"""


@torch.no_grad()
def sinogram_speed():
    network, peer, rows = load_network("microct_source_deblur"), BasicUNet(spatial_dims=2).eval(), []
    one_pass = fastest(lambda: peer(torch.rand(1, 1, 1024, 1024)), 3)[0]
    for spot_mm in (0.025, 0.05, 0.08):
        for photons in (None, PHOTONS):
            arguments = case("grains", spot_mm, photons)[2], GEOMETRY, FocalSpot.gaussian(spot_mm), network
            seconds = fastest(lambda arguments=arguments: DeblurredViews(*arguments).read(), 2)[0]
            rows.append([f"{1000 * spot_mm:g} µm", "noisy" if photons else "no noise", seconds, seconds / one_pass])
    table(f"A 1024² sinogram; BasicUNet takes {one_pass:.2f} s", ["spot", "", "seconds", "passes"], rows)


def stack_memory():
    rows, view = [], case("grains", 0.05, PHOTONS)[2][256:768, 0, :512].T.numpy()
    for views in (20, 200):
        np.save(OUTPUT / "stack.npy", np.broadcast_to(view, (views, 512, 512)))
        geometry = ScanGeometry(np.arange(views) * 360 / views, (512, 512), 0.1, 30, 600)
        save_geometry(geometry, OUTPUT / "stack.geometry.yaml", overwrite=True)
        seconds, peak = fastest(
            lambda: run(sys.executable, "-c", _PEAK, OUTPUT / "stack.npy", OUTPUT / "deblurred.mha"), 1
        )
        rows.append([views, seconds, round(int(peak) / 1024)])
    table("A cone-beam stack of 512² views, from file to file", ["views", "seconds", "peak MiB"], rows)


def hash_speed():
    rows = []
    for name, settings in (
        ("paper: 16 levels to 512", {}),
        ("CPU preset: 6 levels to 64", {"levels": 6, "base": 8, "finest": 64}),
    ):
        encoding, points = HashEncoding(**settings), torch.rand(2**17, 3, requires_grad=True)
        encoding.params.data.normal_()
        weights, found = torch.randn(len(points), encoding.out_features), []

        def both_ways(encoding=encoding, points=points, weights=weights):
            values = encoding(points)
            return values.detach(), *torch.autograd.grad(values, (points, encoding.params), weights)

        for encoding.backend in ("numba", "torch"):
            found.append(fastest(both_ways, 5))
        (fast, ours), (slow, plain) = found
        difference = max(float((a - b).abs().max() / b.abs().max()) for a, b in zip(ours, plain, strict=True))
        rows.append([name, len(points) / fast / 1e6, len(points) / slow / 1e6, slow / fast, f"{difference:.0e}"])
    table(
        "Hash encoding, forward and backward: million points a second",
        ["", "numba", "torch", "ratio", "difference"],
        rows,
    )


def main() -> None:
    hash_speed()
    sinogram_speed()
    stack_memory()
