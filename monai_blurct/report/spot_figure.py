"""A focal spot's map with its two profiles."""

from __future__ import annotations

from matplotlib.figure import Figure

from monai_blurct.physics.focal_spot import FocalSpot


def spot_figure(spot: FocalSpot) -> Figure:
    """Drawn as the radiograph is: columns to the right and rows downwards."""
    figure = Figure(figsize=(11, 4.6), dpi=110, layout="constrained")
    picture, curves = figure.subplots(1, 2)
    across, along = spot.positions_mm
    picture.pcolormesh(across, along, spot.intensity.T, cmap="magma", shading="nearest", rasterized=True)
    picture.set(aspect="equal", xlabel="Across the rotation axis (mm)", ylabel="Along it (mm)", title="Focal spot")
    picture.invert_yaxis()
    for name, positions, profile, fwhm in zip(
        ("Across", "Along"), spot.positions_mm, spot.profiles, spot.fwhm_mm, strict=True
    ):
        curves.plot(positions, profile / profile.max(), label=f"{name}: FWHM {fwhm:.3g} mm")
    curves.axhline(0.5, color="grey", linewidth=0.6)
    curves.set(xlabel="From the centroid (mm)", ylabel="Summed intensity", ylim=(0, 1.25), title="Profiles")
    curves.legend(loc="upper center", ncols=2)
    return figure
