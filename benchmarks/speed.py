"""Time per slice against MONAI's BasicUNet, and how time and memory grow with the slices."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import torch
from monai.networks.nets import BasicUNet

from benchmarks.common import DATA, run, table
from monai_blurct.bundle import load_network
from monai_blurct.data import catalogue_profile, read_scan, write_scan
from monai_blurct.physics.conversion import KernelConversion
from tests.scans import as_scan

# Idle is the process after one small conversion, with everything imported and loaded.
MEASURED_RUN = """
import re, sys, time
from monai_blurct.bundle import run_bundle
def kib(name): return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
warm_up, source, output, method = sys.argv[1:]
options = {"from": "FC17", "to": "FC56", "method": method}
run_bundle("ct_kernel_synthesis", warm_up, output + "-warm-up", **options)
idle, started = kib("VmRSS"), time.perf_counter()
run_bundle("ct_kernel_synthesis", source, output, **options)
print(time.perf_counter() - started, 1024 * (kib("VmHWM") - idle))
"""


@torch.no_grad()
def per_slice(scan) -> None:
    image = scan.as_tensor()[None, ..., 5].contiguous()
    convert = KernelConversion(catalogue_profile("FC17", "FC56"), (512, 512), scan.pixdim[:2].tolist())
    network, unet = load_network(), BasicUNet(spatial_dims=2).eval()
    methods = {
        "BasicUNet": lambda: unet(image),
        "MoDL": lambda: convert(image, network),
        "ratio": lambda: convert(image),
    }
    times = {name: [] for name in methods}
    for _ in range(9):
        for name, method in methods.items():
            started = time.perf_counter()
            method()
            times[name].append(time.perf_counter() - started)
    medians = {name: statistics.median(values) for name, values in times.items()}
    rows = [[name, round(1000 * seconds), seconds / medians["BasicUNet"]] for name, seconds in medians.items()]
    table("One 512 x 512 slice", ["method", "ms", "over BasicUNet"], rows)


def main() -> None:
    scan = read_scan(DATA / "pairs/toshiba-chest/test/FC17")
    per_slice(scan)
    rows = []
    for slices in (30, 300, 3000):
        with tempfile.TemporaryDirectory() as name:
            # Small slices keep the run short, and make the fixed part of the memory count for more.
            volume = scan.as_tensor()[0, 128:384, 128:384].permute(2, 1, 0).repeat(slices // 10, 1, 1)
            write_scan(as_scan(volume, (0.705, 0.705, 1.0)), Path(name, "in"))
            del volume
            paths = Path(name, "in/CT000001.dcm"), Path(name, "in"), Path(name, "out")
            seconds, peak = map(float, run(sys.executable, "-c", MEASURED_RUN, *paths, "modl").split())
        rows.append(
            [slices, seconds, round(1000 * seconds / slices), round(peak / 2**20), peak / (4 * slices * 256**2)]
        )
    header = ["slices", "seconds", "ms a slice", "peak MiB above idle", "over the float32 volume"]
    table("MoDL on 256 x 256 slices, DICOM to DICOM", header, rows)
