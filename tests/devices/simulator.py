"""An accelerator for machines that have none: the CPU's arithmetic, with an accelerator's rules.

- An operation refuses tensors of two devices, except a CPU scalar, a CPU index and a copy.
- It refuses a CPU generator, and NumPy refuses its tensors.
- Within `without_float64`, as on Apple's MPS, no tensor of that type can exist on it.

`plug_in` cannot be undone, and torch then takes this for the machine's accelerator. So only a
process of its own may call it.
"""

from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

NAME = "toy"
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
_FACTORIES = "empty.memory_format empty_strided arange arange.start arange.start_step linspace eye"
_banned_types = set()
_registrations = []  # a kernel lasts only as long as its library


@contextmanager
def without_float64():
    _banned_types.add(torch.float64)
    try:
        yield
    finally:
        _banned_types.clear()


class Remote(torch.Tensor):
    """Says that it is on the device. Its numbers are in ``local``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, local):
        if local.dtype in _banned_types:
            raise TypeError(f"the {NAME} device has no {local.dtype}")
        layout = {"strides": local.stride(), "storage_offset": local.storage_offset()}
        self = torch.Tensor._make_wrapper_subclass(
            cls, local.shape, dtype=local.dtype, device=f"{NAME}:0", **layout
        )
        self.local = local
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        # Inference mode skips the step that breaks operations such as `to` into simple ones.
        if operation.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            return operation.decompose(*args, **kwargs)
        _enforce_rules(operation, args, kwargs)
        result = _locally(operation, args, kwargs)
        if not _lands_on_device(operation, args, kwargs):
            return result
        viewed = args[0].is_inference() if operation.is_view else torch.is_inference_mode_enabled()
        with torch.inference_mode(viewed):
            result = tree_map_only(torch.Tensor, Remote, result)
        return return_and_correct_aliasing(operation, args, kwargs, result)

    # What torch does not dispatch, or refuses for a subclass.
    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError(f"NumPy cannot read the {NAME} device: call cpu() first")

    def tolist(self):
        return self.detach().cpu().tolist()

    def __repr__(self):
        return f"{self.local!r} on {NAME}"

    def __format__(self, spec):
        return self.local.__format__(spec)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        if isinstance(self, torch.nn.Parameter):
            twin = torch.nn.Parameter(twin, self.requires_grad)
        return memo.setdefault(id(self), twin)


def _enforce_rules(operation, args, kwargs):
    name = operation.overloadpacket.__name__.strip("_")
    if name == "copy":
        return
    indexes = name in ("index", "index_put", "index_put_impl")
    operands = tree_leaves([args[:1], args[2:] if indexes else args[1:], kwargs])
    local = [own for own in operands if isinstance(own, torch.Tensor) and own.is_cpu]
    owner_is_local = any(own is args[0] for own in local)
    if any(own.ndim for own in local) or (owner_is_local and (indexes or _writes(operation))):
        raise RuntimeError(f"{operation} got tensors on both {NAME} and cpu")
    if any(isinstance(own, torch.Generator) for own in operands):
        raise RuntimeError(f"{operation} got a cpu generator for {NAME}")


def _writes(operation):
    return operation._schema.is_mutable


def _locally(operation, args, kwargs):
    args, kwargs = tree_map_only(Remote, lambda own: own.local, (args, kwargs))
    return operation(*args, **{k: "cpu" if k == "device" else v for k, v in kwargs.items()})


def _lands_on_device(operation, args, kwargs):
    if operation is torch.ops.aten.copy_.default:
        return isinstance(args[0], Remote)
    return torch.device(kwargs.get("device") or NAME).type == NAME


def _make(operation, *args, **kwargs):
    return Remote(_locally(operation, args, kwargs))


def _fill_from(source, target, non_blocking=False):
    """``torch.tensor(..., device=)`` copies this way, past the subclass's dispatch."""
    _locally(torch.Tensor.copy_, (target, source), {})
    return target


def plug_in():
    """Register the device, and return it."""
    runtime = SimpleNamespace(
        is_available=lambda: True,
        is_initialized=lambda: True,
        device_count=lambda: 1,
        current_device=lambda: 0,
        _is_in_bad_fork=lambda: False,
        manual_seed_all=lambda seed: None,
        get_amp_supported_dtype=lambda: [torch.bfloat16, torch.float16],
        get_rng_state=lambda device=None: torch.get_rng_state(),
        set_rng_state=lambda state, device=None: torch.set_rng_state(state),
    )
    backend_registration._setup_privateuseone_for_python_backend(NAME, runtime)
    kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
    _registrations.append(kernels)
    for name in _FACTORIES.split():
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(torch.ops.aten, packet), overload or "default")
        kernels.impl(name, partial(_make, operation))
    kernels.impl("_copy_from", _fill_from)
    # As on a GPU, a parameter stays the same object when its module moves.
    torch.__future__.set_swap_module_params_on_conversion(True)
    torch.autograd.set_multithreading_enabled(False)
    return torch.device(NAME, 0)
