import math

import numpy as np
import pytest
import SimpleITK as sitk

from monai_blurct.data import ProjectionFile
from monai_blurct.tomography import project_solids
from tests.cone_scans import BALLS, WATER, rtk_fdk, rtk_geometry, rtk_image, rtk_projections, save_rtk_scan

FULL = np.arange(0, 360, 4)
CASES = {
    "plain": (FULL, 400, 700),
    "offsets": (FULL, 400, 700, 6.5, -9, 0, 0, -4, 3),
    "short": (np.arange(290, 500, 3), 400, 700, 2, 3),
    "displaced": (FULL, 400, 700, -58, 0),
    "wobbling and tilted": (FULL, 400, 700, lambda a: 3 * math.sin(a / 57), 2, 1.5, lambda a: 2 + math.cos(a / 57)),
    "origin off centre": (FULL, 400, 700, 10, 0),
}


@pytest.mark.parametrize("case", CASES)
def test_rtk_s_files_give_rtk_s_projections_and_volume(case, blurct, tmp_path):
    import itk

    geometry, origin = rtk_geometry(*CASES[case]), [-101.0, -80.0, 0.0] if "origin" in case else None
    stack = rtk_projections(BALLS, geometry, rtk_image([96, 80, len(CASES[case][0])], [2.0, 2.2, 1.0], origin))
    stack_file, geometry_file = save_rtk_scan(tmp_path, geometry, stack)
    with ProjectionFile(stack_file, geometry_file) as scan:
        np.testing.assert_allclose(project_solids(BALLS, scan.geometry), scan.read(), atol=2e-3)

    blurct("reconstruct", stack_file, tmp_path / "ours.mha", "--geometry", geometry_file, "--size", 48, "--voxel-mm", 2)
    ours, theirs = sitk.ReadImage(tmp_path / "ours.mha"), rtk_fdk(stack, geometry, rtk_image([48] * 3, [2.0] * 3))
    assert ours.GetOrigin() == (-47,) * 3 and ours.GetDirection() == (1, 0, 0, 0, 1, 0, 0, 0, 1)
    difference = sitk.GetArrayFromImage(ours) - itk.array_from_image(theirs)
    seen = np.linalg.norm(np.indices((48,) * 3) - 23.5, axis=0) < 22
    assert np.sqrt(np.mean(difference[seen] ** 2)) < 0.003 * WATER


def test_rtk_s_parallel_beam(tmp_path):
    geometry = rtk_geometry(np.arange(0, 180, 20), 500, 0, 3, -2)
    files = save_rtk_scan(tmp_path, geometry, rtk_projections(BALLS, geometry, rtk_image([50, 48, 9], [2.0, 2.0, 1.0])))
    with ProjectionFile(*files) as scan:
        np.testing.assert_allclose(project_solids(BALLS, scan.geometry), scan.read(), atol=2e-3)
