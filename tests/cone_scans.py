"""Small simulated scans, and RTK as their peer."""

import numpy as np
import torch
from scipy import ndimage

from monai_blurct.physics import solid_phantom
from monai_blurct.tomography import ScanGeometry, VoxelGrid, project_solids, voxelize
from monai_blurct.transforms import RandViewBlur

WATER = 0.02
BALLS = solid_phantom("balls", 40)
GRID = VoxelGrid((48, 44, 46), 2)
PARALLEL = {"beam": "parallel", "sad_mm": None, "sdd_mm": None, "pixel_mm": 1.1}


def scanner(**changes):
    usual = {"angles_deg": np.arange(0, 360, 3), "detector_px": (96, 90), "pixel_mm": 1.7, "sad_mm": 600, "sdd_mm": 900}
    return ScanGeometry(**usual | changes)


def interior(truth, width=5):
    """The voxels of the object that are clear of every edge."""
    truth = np.asarray(truth)
    return torch.from_numpy(
        (ndimage.maximum_filter(truth, width) - ndimage.minimum_filter(truth, width) < 1e-6) & (truth > WATER / 2)
    )


def error_in_water(volume, grid=GRID, solids=BALLS):
    """The mean absolute error inside the solids, as a share of water."""
    truth = voxelize(solids, grid)
    return float((torch.as_tensor(volume) - truth)[interior(truth)].abs().mean()) / WATER


def rtk_image(size, spacing, origin=None):
    import itk
    from itk import RTK

    source = RTK.ConstantImageSource[itk.Image[itk.F, 3]].New()
    source.SetSize(size)
    source.SetSpacing(spacing)
    source.SetOrigin(origin or [-(n - 1) / 2 * mm for n, mm in zip(size, spacing, strict=True)])
    source.Update()
    return source.GetOutput()


def rtk_geometry(angles, sad, sdd, *others):
    """``others`` are the further arguments of RTK's AddProjection, or functions of the angle that give them."""
    from itk import RTK

    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in map(float, angles):
        geometry.AddProjection(sad, sdd, angle, *(value(angle) if callable(value) else value for value in others))
    return geometry


def rtk_projections(solids, geometry, stack):
    import itk
    from itk import RTK

    kind = itk.Image[itk.F, 3]
    for solid in solids:
        step = RTK.RayEllipsoidIntersectionImageFilter[kind, kind].New()
        step.SetInput(stack)
        step.SetGeometry(geometry)
        step.SetDensity(solid.attenuation_per_mm)
        step.SetCenter(list(solid.centre_mm))
        step.SetAxis(list(solid.radii_mm))
        step.Update()
        stack = step.GetOutput()
        stack.DisconnectPipeline()
    return stack


def rtk_fdk(stack, geometry, volume):
    """The pipeline of rtkfdk."""
    import itk
    from itk import RTK

    kind = itk.Image[itk.F, 3]
    displaced, short = RTK.DisplacedDetectorImageFilter[kind].New(), RTK.ParkerShortScanImageFilter[kind].New()
    fdk = RTK.FDKConeBeamReconstructionFilter[kind].New()
    for step in (displaced, short, fdk):
        step.SetGeometry(geometry)
    displaced.SetInput(stack)
    short.SetInput(displaced.GetOutput())
    fdk.SetInput(0, volume)
    fdk.SetInput(1, short.GetOutput())
    fdk.Update()
    return fdk.GetOutput()


def save_rtk_scan(folder, geometry, stack):
    import itk
    from itk import RTK

    writer = RTK.ThreeDCircularProjectionGeometryXMLFileWriter.New()
    writer.SetFilename(str(folder / "geometry.xml"))
    writer.SetObject(geometry)
    writer.WriteFile()
    itk.imwrite(stack, str(folder / "stack.mha"))
    return folder / "stack.mha", folder / "geometry.xml"


def blurry_scan(views=30, is_blurred=True):
    """Exact projections of the balls, degraded as in DeblurTomo's paper; with their geometry and their true blur."""
    geometry = scanner(angles_deg=np.arange(views) * 360 / views, detector_px=(56, 52), pixel_mm=3.0)
    degrade = RandViewBlur(1.0, (3 * is_blurred, 5 * is_blurred), 2 * is_blurred, geometry=geometry).set_random_state(0)
    return degrade(project_solids(BALLS, geometry, 2)[None]).as_tensor()[0], geometry, degrade.blur


def psnr(volume, truth):
    return float(20 * torch.log10(truth.max() / (torch.as_tensor(volume) - truth).square().mean().sqrt()))
