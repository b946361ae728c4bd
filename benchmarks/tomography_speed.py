"""FDK against RTK and the fan-beam projector against ASTRA, and FDK's memory."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import fastest, run, table
from monai_blurct.data import save_geometry
from monai_blurct.tomography import Projector, ScanGeometry, VoxelGrid, fdk, project_solids, voxelize
from tests.cone_scans import BALLS, rtk_fdk, rtk_geometry, rtk_image

# Idle is the process after one small reconstruction, with everything imported and compiled.
MEASURED_RUN = """
import re, sys
from monai_blurct.cli.app import app
def kib(name): return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
def reconstruct(source, size):
    app(["reconstruct", source, source + ".mha", "--size", size, "--overwrite"], standalone_mode=False)
reconstruct(sys.argv[1], "16")
idle = kib("VmRSS")
reconstruct(*sys.argv[2:])
print(1024 * (kib("VmHWM") - idle))
"""


def cone(views: int, side: int = 300) -> ScanGeometry:
    return ScanGeometry(np.arange(views) * 360 / views, (side, side), 150 / side, 600, 900)


def against_rtk() -> list[object]:
    import itk

    geometry, grid = cone(600), VoxelGrid(200, 0.5)
    projections = project_solids(BALLS[:2], geometry)
    stack = itk.image_from_array(np.ascontiguousarray(projections.numpy().T))
    stack.SetSpacing([0.5, 0.5, 1])
    stack.SetOrigin([-74.75, -74.75, 0])
    peer_geometry = rtk_geometry(geometry.angles_deg, 600, 900)
    rtk_fdk(rtk_image([8, 8, 600], [1.0] * 3), peer_geometry, rtk_image([4] * 3, [1.0] * 3))
    theirs, expected = fastest(lambda: rtk_fdk(stack, peer_geometry, rtk_image([200] * 3, [0.5] * 3)), 1)
    ours, volume = fastest(lambda: fdk(projections, geometry, grid), 2)
    agreement = np.corrcoef(itk.array_from_image(expected).ravel(), volume.numpy().T.ravel())[0, 1]
    return ["FDK, 600 views of 300² into 200³", "RTK", theirs, ours, theirs / ours, f"{agreement:.5f}"]


def against_astra() -> list[object]:
    import astra

    geometry, grid = ScanGeometry(np.arange(720) / 2, (768, 1), 0.3, 600, 900), VoxelGrid((512, 1, 512), 0.2)
    image, projector = voxelize(BALLS, grid), Projector(geometry, grid)
    fan = astra.create_proj_geom("fanflat", 1.5, 768, np.radians(geometry.angles_deg), 3000, 1500)
    peer = astra.create_projector("line_fanflat", fan, astra.create_vol_geom(512, 512))
    theirs, expected = fastest(lambda: astra.create_sino(image[:, 0].T.contiguous().numpy(), peer)[1], 3)
    ours, sinogram = fastest(lambda: projector(image), 4)
    agreement = np.corrcoef(expected.ravel(), sinogram.numpy().T.ravel())[0, 1]
    return ["Fan beam, 512² into 720 × 768", "ASTRA", theirs, ours, theirs / ours, f"{agreement:.5f}"]


def memory() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:

        def scan(views: int, side: int) -> Path:
            # A centred ball looks the same from every side.
            path, view = Path(folder, f"{views}.npy"), project_solids(BALLS[:1], cone(1, side)).numpy().T
            np.save(path, np.broadcast_to(view, (views, side, side)))
            save_geometry(cone(views, side), path.with_suffix(".geometry.yaml"))
            return path

        warm_up, scans = scan(32, 32), {views: scan(views, 300) for views in (600, 6000)}
        for views, size in ((600, 200), (6000, 200), (600, 400)):
            peak = int(run(sys.executable, "-c", MEASURED_RUN, warm_up, scans[views], size).split()[-1]) / 2**20
            volume = 4 * size**3 / 2**20
            rows.append([views, f"{size}³", round(volume), round(peak), round(peak - 2 * volume)])
    header = ["views of 300²", "grid", "volume, MiB", "peak above idle, MiB", "less twice the volume"]
    table("blurct reconstruct, file to file", header, rows)


@torch.no_grad()
def main() -> None:
    header = ["job", "peer", "its seconds", "ours", "times as fast", "correlation"]
    table("Speed", header, [against_rtk(), against_astra()])
    memory()
