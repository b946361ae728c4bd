"""Values for tensors on the meta device, so that code which reads its data can be run off the CPU without a GPU.

Each operation is carried out on hidden CPU twins. As on a GPU, mixing devices or calling ``numpy`` is an error.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

MAY_MIX = ("aten.copy_", "aten.index.", "aten.index_put", "aten._index_put_impl_")


def on_meta(tensor):
    return tensor.device.type == "meta"


class Twins(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.storages = {}

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, originals = dict(kwargs or {}), {}
        tensors = [value for value in tree_leaves((args, kwargs)) if isinstance(value, torch.Tensor)]
        has_meta, device = any(on_meta(tensor) for tensor in tensors), kwargs.get("device")
        to_meta = has_meta if device is None else torch.device(device).type == "meta"
        if not (has_meta or to_meta):
            return operation(*args, **kwargs)
        if has_meta and any(t.ndim and not on_meta(t) for t in tensors) and not str(operation).startswith(MAY_MIX):
            raise RuntimeError(f"{operation} got tensors on two devices")

        def twin(tensor):
            real = self._alike(tensor, self.storages[tensor.untyped_storage()._cdata][1]) if on_meta(tensor) else tensor
            originals[id(real)] = tensor, real
            return real

        def abstract(real):
            if id(real) in originals and operation._schema.is_mutable:
                original = originals[id(real)][0]
                return (
                    original.as_strided_(real.shape, real.stride(), real.storage_offset())
                    if on_meta(original)
                    else original
                )
            storage = real.untyped_storage()
            shared = [
                old
                for old, new in originals.values()
                if on_meta(old) and new.untyped_storage()._cdata == storage._cdata
            ]
            empty = shared[0].untyped_storage() if shared else torch.UntypedStorage(storage.nbytes(), device="meta")
            self.storages[empty._cdata] = empty, storage
            return self._alike(real, empty)

        args, kwargs = tree_map_only(
            torch.Tensor, twin, (args, kwargs | ({} if device is None else {"device": torch.device("cpu")}))
        )
        result = operation(*args, **kwargs)
        return tree_map_only(torch.Tensor, abstract, result) if to_meta else result

    @staticmethod
    def _alike(tensor, storage):
        alike = torch.empty(0, dtype=tensor.dtype, device=storage.device)
        alike.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())
        torch._C._set_conj(alike, tensor.is_conj()), torch._C._set_neg(alike, tensor.is_neg())
        return alike


class Literals(TorchFunctionMode):
    """Tensors from and to Python's numbers, which never reach the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor and on_meta(args[0]):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to("meta")
        if function in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == "meta":
            return function(*args, **kwargs | {"device": None}).to("meta")
        if function is torch.Tensor.__getitem__ and isinstance(args[1], tuple):
            return function(args[0], tuple(torch.tensor(part) if isinstance(part, list) else part for part in args[1]))
        if function is torch.unravel_index and on_meta(args[0]):
            return tuple(part.to("meta") for part in function(args[0].cpu(), *args[1:], **kwargs))
        if function == torch.Tensor.is_meta.__get__:
            # So that the shortcuts for tensors without values are not taken.
            return False
        if function is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        return function(*args, **kwargs)


@contextmanager
def shadowed_meta():
    with Literals(), Twins():
        yield
