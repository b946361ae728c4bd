import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from monai_blurct.errors import InputError
from monai_blurct.physics import Solid
from monai_blurct.tomography import Projector, ScanGeometry, VoxelGrid, project_solids, voxelize
from tests.cone_scans import BALLS, GRID, PARALLEL, scanner


@st.composite
def setups(draw):
    beam, size, small = draw(st.sampled_from(["cone", "fan", "parallel"])), st.integers(1, 9), st.floats(-4, 4)
    detector, angle = (draw(size), draw(size)), st.sampled_from([0, 45, 90, 135, 180]) | st.floats(-400, 400)
    changes = {"detector_offset_mm": (draw(small), draw(small)), "axis_offset_mm": draw(small)}
    if beam != "parallel":
        changes |= {"sad_mm": 40, "sdd_mm": draw(st.floats(40, 90)), "source_offset_mm": (draw(small), draw(small))}
    if beam != "fan" and detector[1] > 1 and draw(st.booleans()):
        changes |= {
            "detector_roll_deg": draw(angle),
            "detector_pitch_deg": draw(small),
            "out_of_plane_deg": 15 * draw(small),
        }
    pixel = draw(st.floats(0.5, 3)), draw(st.floats(0.5, 3))
    geometry = ScanGeometry(
        draw(st.lists(angle, min_size=1, max_size=5)),
        detector,
        pixel,
        beam=beam,
        detector_yaw_deg=draw(small),
        **changes,
    )
    return geometry, VoxelGrid(
        [draw(size) for _ in range(3)], [draw(st.floats(0.1, 2)) for _ in range(3)], [draw(small) / 2 for _ in range(3)]
    )


@given(setups())
def test_the_adjoint_is_exact_and_both_backends_agree(setup):
    geometry, grid = setup
    volume, projections = torch.rand(2, *grid.shape), torch.rand(2, *geometry.shape)
    results = []
    for backend in ("numba", "torch"):
        projector = Projector(geometry, grid, backend)
        results.append((projector(volume), projector.adjoint(projections)))
        assert float((results[-1][0] * projections).sum()) == pytest.approx(
            float((results[-1][1] * volume).sum()), rel=1e-5, abs=1e-5
        )
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        PARALLEL,
        {"beam": "fan", "pixel_mm": (1.7, 1.1)},
        {"detector_roll_deg": 20, "source_offset_mm": (9, -6), "out_of_plane_deg": 55},
    ],
)
def test_voxels_project_like_their_solids(changes):
    geometry = scanner(angles_deg=range(0, 360, 45), **changes)
    solids = [
        *BALLS,
        Solid("box", (10, 5, -8), (20, 9, 6), 0.03, 25),
        Solid("cylinder", (-15, 0, 9), (6, 25, 12), 0.02, -40),
    ]
    exact = project_solids(solids, geometry, 2)
    assert (Projector(geometry, GRID)(voxelize(solids, GRID)) - exact).norm() < 0.025 * exact.norm()


def test_chords_are_the_closed_form():
    geometry = ScanGeometry([0, 90], (5, 3), 4, beam="parallel")
    across, along = torch.arange(-8, 9.0, 4)[:, None], torch.arange(-4, 5.0, 4)
    ball = project_solids([Solid.ball((0, 0, 0), 7, 0.5)], geometry)[..., 0]
    torch.testing.assert_close(ball, (49 - across**2 - along**2).clamp(min=0).sqrt())
    box = project_solids([Solid("box", (0, 0, 0), (5, 1, 3), 1)], geometry)
    assert box[:, 1].T.tolist() == [[0, 6, 6, 6, 0], [0, 0, 10, 0, 0]] and not box[:, 0].any()


def test_a_bead_lands_where_similar_triangles_put_it():
    geometry = ScanGeometry([0, 90], (241, 241), 0.5, 100, 200, detector_offset_mm=(3, -2), source_offset_mm=(1, 0))
    image = project_solids([Solid.ball((10, 5, 20), 1, 1)], geometry)
    axis = 0.5 * (torch.arange(241) - 120)
    found = [[float((image[..., n].sum(1 - k) * axis).sum() / image[..., n].sum()) for k in (0, 1)] for n in (0, 1)]
    np.testing.assert_allclose(
        found, [[1 + 9 * 200 / 80 - 3, 5 * 200 / 80 + 2], [1 - 21 * 200 / 90 - 3, 5 * 200 / 90 + 2]], atol=0.03
    )


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_gradients_check(backend):
    projector = Projector(ScanGeometry([10, 100, 215], (4, 3), 2, 30, 50), VoxelGrid((3, 2, 4), 1.5), backend)
    for function, shape in ((projector.forward, (3, 2, 4)), (projector.adjoint, (4, 3, 3))):
        values = torch.rand(shape, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(function, values) and torch.autograd.gradgradcheck(function, values)


def test_the_result_does_not_depend_on_the_threads():
    projector, projections = Projector(scanner(angles_deg=range(0, 360, 40)), GRID), torch.rand(96, 90, 9)
    threads = torch.get_num_threads()
    try:
        results = [(torch.set_num_threads(n), projector(projector.adjoint(projections)))[1] for n in (1, 3)]
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(*results, rtol=1e-6, atol=0)


def test_it_stays_on_the_data_s_device():
    projector = Projector(scanner(angles_deg=[0, 40], detector_px=(8, 6)), GRID)
    back = projector.adjoint(projector(torch.empty(2, *GRID.shape, device="meta")))
    assert back.device.type == "meta" and back.shape == (2, *GRID.shape)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sad_mm": 900, "sdd_mm": 600}, "swapped"),
        ({"sad_mm": 0.6, "sdd_mm": 0.9}, "millimetres"),
        ({"sdd_mm": None}, "needs sad_mm"),
        ({"beam": "parallel"}, "has no sad_mm"),
        ({"beam": "fan", "detector_roll_deg": 1}, "must be 0"),
        ({"angles_deg": [0, math.nan]}, "finite"),
        ({"detector_offset_mm": 3}, "a pair"),
        ({"sad_mm": [600, 601]}, "each of the 120 views"),
        ({"detector_px": (0, 4)}, "columns, rows"),
    ],
)
def test_an_impossible_geometry_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        scanner(**changes)


def test_a_wrong_shape_or_a_grid_around_the_source_is_refused():
    with pytest.raises(InputError, match="must end in the shape"):
        Projector(scanner(), GRID)(torch.zeros(44, 48, 46))
    with pytest.raises(InputError, match="reaches the X-ray source"):
        Projector(scanner(), VoxelGrid(100, 10))
