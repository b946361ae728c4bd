"""The wheel, and an install from a git URL, each run the demo in a new environment outside the checkout."""

import sys
import tempfile
from pathlib import Path

from benchmarks.common import ROOT, run, table


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run(sys.executable, "-m", "build", "--outdir", scratch, ROOT)
        run(sys.executable, "-m", "venv", scratch / "venv")
        pip, wheel = scratch / "venv/bin/pip", next(scratch.glob("*.whl"))
        for label, requirement in (("wheel", wheel), ("git", f"git+{ROOT.as_uri()}")):
            run(pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", requirement, cwd=scratch)
            run(scratch / "venv/bin/blurct", "demo", label, cwd=scratch)
            rows.append([label, f"the demo wrote {len(list((scratch / label).rglob('*.dcm')))} DICOM files"])
            run(pip, "uninstall", "--yes", "monai-blurct")
        rows.append(["the wheel's size", f"{wheel.stat().st_size / 1e6:.1f} MB"])
    table("Installed elsewhere", ["from", "result"], rows)
