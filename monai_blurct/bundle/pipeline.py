"""A bundle that is loaded once and run on many scans."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch
from monai.data import MetaTensor

from monai_blurct.bundle.running import built, parse_bundle, plain_errors, run_job
from monai_blurct.data.scans import PathLike
from monai_blurct.engines.batches import as_batch, unbatched
from monai_blurct.engines.scan_job import ScanJob
from monai_blurct.errors import InputError


class Pipeline:
    """One of the bundles that restore CT scans, with ``options`` for its config's ids. They are checked at once.

    A config is executable code: load only bundles that you trust.
    """

    def __init__(self, bundle: PathLike, **options: Any) -> None:
        self.bundle, self.options = bundle, options
        parser = parse_bundle(bundle, ["inference.json"], options)
        if "job" not in parser or not isinstance(built(parser, bundle, "job"), ScanJob):
            raise InputError(f"{bundle}: it does not restore CT scans; give a kernel, motion or deconvolution bundle")
        self._parts = {
            name: built(parser, bundle, name) for name in ("network", "kernels", "inferer") if name in parser
        }
        self.check_kernel("")
        getattr(self._parts["inferer"], "check", lambda: None)()

    def check_kernel(self, kernel: str) -> None:
        if "kernels" in self._parts:
            self._parts["kernels"].check(kernel, "the series")

    def fits(self, kernel: str) -> bool:
        """Whether a series in that kernel is one to work on."""
        return "kernels" not in self._parts or bool(self._parts["kernels"].fits(kernel))

    def run(self, source: PathLike, output: PathLike, overwrite: bool = False) -> list[Path]:
        """From files to files, as the bundle's command does. It returns the paths written."""
        return list(run_job(self.bundle, source, output, self.options | self._parts | {"overwrite": overwrite}).written)

    def restore(self, scan: MetaTensor) -> MetaTensor:
        """A scan from ``read_scan``, in float HU. The scan itself is not changed."""
        with torch.no_grad(), plain_errors():
            return unbatched(self._parts["inferer"](as_batch([scan.clone()]), self._parts["network"].eval()))[0]
