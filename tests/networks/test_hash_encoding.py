import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from monai_blurct import InputError
from monai_blurct.networks import HashEncoding
from monai_blurct.networks.hash_encoding import tinycudann


def filled(**settings):
    encoding = HashEncoding(**settings)
    encoding.params.data.normal_()
    return encoding


def with_gradients(encoding, backend, points):
    encoding.backend, points = backend, points.clone().requires_grad_()
    values = encoding(points)
    weights = torch.arange(values.numel(), device=points.device).sin().view(values.shape)
    return values, *torch.autograd.grad(values, (points, encoding.params), weights)


def by_the_formulae(encoding, point):
    """tiny-cuda-nn's layout, in Python's own integers."""
    values, offset, features = [], 0, encoding.features
    for level in range(len(encoding.scales)):
        scale = encoding.growth**level * encoding.base - 1
        side = math.ceil(scale) + 1
        rows, total = min(math.ceil(side**3 / 8) * 8, 2**encoding.log2_rows), 0
        for corner in itertools.product((0, 1), repeat=3):
            x, y, z = (math.floor(scale * p + 0.5) + c for p, c in zip(point, corner, strict=True))
            index = x + y * side + z * side**2 if side**3 <= rows else x ^ y * 2654435761 ^ z * 805459861
            weight = math.prod(1 - abs(scale * p + 0.5 - c) for p, c in zip(point, (x, y, z), strict=True))
            total += weight * encoding.params.detach()[(offset + index % 2**32 % rows) * features :][:features]
        values, offset = [*values, total], offset + rows
    assert offset * features == len(encoding.params)
    return torch.cat(values)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_layout_is_tiny_cuda_nns(backend):
    encoding = filled(levels=5, log2_rows=10, base=5, finest=80, backend=backend)
    points = torch.cat([torch.rand(6, 3), torch.eye(3), torch.ones(1, 3), torch.tensor([[-0.3, 1.2, 0.5]])])
    expected = torch.stack([by_the_formulae(encoding, point) for point in points.tolist()])
    torch.testing.assert_close(encoding(points), expected, atol=2e-4, rtol=0)


@given(
    st.integers(1, 6),
    st.sampled_from([1, 2]),
    st.integers(4, 14),
    st.integers(2, 9),
    st.integers(1, 40),
    st.sampled_from([0, 1, 3000]),
)
def test_numba_and_torch_agree(levels, features, log2_rows, base, ratio, count):
    encoding = filled(levels=levels, features=features, log2_rows=log2_rows, base=base, finest=base * ratio)
    points = torch.rand(count, 3)
    for fast, plain in zip(*(with_gradients(encoding, backend, points) for backend in ("numba", "torch")), strict=True):
        torch.testing.assert_close(fast, plain, atol=2e-3, rtol=1e-4)


def test_gradients_match_finite_differences():
    encoding = filled(levels=3, log2_rows=6, base=3, finest=9).double()
    points = torch.rand(4, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x, table: torch.func.functional_call(encoding, {"params": table}, x), (points, encoding.params)
    )


def test_the_result_does_not_depend_on_the_threads():
    encoding, points, threads, results = (
        filled(levels=8, log2_rows=12),
        torch.rand(30_000, 3),
        torch.get_num_threads(),
        [],
    )
    for count in (1, 3, threads):
        torch.set_num_threads(count)
        results.append(with_gradients(encoding, "numba", points))
    assert all(torch.equal(one, other) for one, other in zip(*results[:2], strict=True))


def test_scales_keep_clear_of_whole_numbers():
    scales = HashEncoding(levels=6, log2_rows=8, base=16, finest=512).scales
    assert (scales - scales.round())[1:].abs().min() > 0.01 and float(scales[-1]) == pytest.approx(511, rel=0.01)


def test_tinycudann_is_asked_for_only_on_cuda():
    with pytest.raises(InputError, match="CUDA"):
        HashEncoding(levels=2, log2_rows=8, backend="tinycudann")(torch.rand(2, 3))


@pytest.mark.gpu
def test_tinycudann_agrees_with_torch():
    if not tinycudann():
        pytest.skip("tinycudann is not installed")
    encoding, points = filled(levels=12, log2_rows=15, finest=256).cuda(), torch.rand(5000, 3).cuda()
    for native, plain in zip(
        *(with_gradients(encoding, name, points) for name in ("tinycudann", "torch")), strict=True
    ):
        assert (native - plain).norm() < 0.02 * plain.norm()
