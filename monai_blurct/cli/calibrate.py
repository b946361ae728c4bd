"""``blurct calibrate``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from monai_blurct.cli import options
from monai_blurct.cli.outcome import reported, say

app = typer.Typer(no_args_is_help=True, help="Measure a scanner's blur from its own scans.")


@app.command()
def pair(
    source: Annotated[Path, Argument(metavar="FROM", help="The scan in the kernel that you have.")],
    target: Annotated[Path, Argument(metavar="TO", help="The same scan in the kernel that you want.")],
    profile: Annotated[Path, Argument(metavar="PROFILE.json", help="The profile to write.")],
    source_kernel: Annotated[str | None, Option("--from", help="FROM's kernel. Default: its header's.")] = None,
    target_kernel: Annotated[str | None, Option("--to", help="TO's kernel. Default: its header's.")] = None,
    from_series: options.Series = None,
    to_series: options.Series = None,
    phase: options.Phase = None,
    force: Annotated[bool, Option("--force", help="Ignore headers that say the scans differ.")] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Make a kernel profile from one scan stored in two kernels. One slice is enough."""
    with reported():
        from monai_blurct.calibration import calibrate_pair
        from monai_blurct.data import read_scan, save_profile
        from monai_blurct.data.scans import choose_source
        from monai_blurct.data.staging import check_destination

        check_destination(profile, False, overwrite, [path for path in (source, target) if path.is_file()])
        sources = (
            choose_source(source, from_series, phase, "--from-series"),
            choose_source(target, to_series, phase, "--to-series"),
        )
        first, second = (read_scan(found, allow_uneven=True) for found in sources)
        measured = calibrate_pair(first, second, source_kernel, target_kernel, force)
        save_profile(measured, profile, overwrite)
        say(f"Wrote {profile}: {measured.source_kernel} to {measured.target_kernel}, {measured.origin}")
