"""Every private name of torch that we use, each with a way out for a release that lacks it."""

import ctypes
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from operator import attrgetter
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

_VERSION, _REQUIRES_GRAD = attrgetter("_version"), attrgetter("requires_grad")


def transforms_active() -> bool:
    """Whether `torch.func` or forward mode may be at work. If in doubt they are, which only costs time."""
    try:
        return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    except AttributeError:
        return True


def is_unwatched() -> bool:
    """Whether neither a transform nor a tracer is at work. If in doubt one is."""
    try:
        return not (torch._C._is_tracing() or transforms_active())
    except AttributeError:
        return False


_EXPORTING = next((name for name in ("_is_exporting_flag", "_is_compiling_flag") if hasattr(torch.compiler, name)), "")


def only_compiling() -> bool:
    """Whether `torch.compile` is tracing, with neither `torch.export` nor a transform. If in doubt it is not.

    The public `is_exporting` is missing from torch 2.6, and later ones take it for true under `torch.compile` as well.
    """
    return is_dynamo_compiling() and not (getattr(torch.compiler, _EXPORTING, True) or transforms_active())


@contextmanager
def recording_gradients() -> Iterator[None]:
    """Switch autograd on inside a custom operator, which runs below it and below the lazy conjugates that it makes.

    Without this way, a backward pass raises.
    """
    with ExitStack() as stack, torch.enable_grad():
        with suppress(AttributeError):
            keys = torch._C.DispatchKey
            for key in (
                keys.AutogradFunctionality,
                keys.AutogradOther,
                keys.ADInplaceOrView,
                keys.Conjugate,
                keys.Negative,
            ):
                stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        yield


def is_ordinary(tensor: Tensor) -> bool:
    """Whether a kernel can read its memory: no transform is at work, nor is it a batch of gradients in disguise."""
    try:
        return not (transforms_active() or torch._C._functorch.is_legacy_batchedtensor(tensor))
    except AttributeError:
        return False


def version_of(tensor: Tensor) -> object:
    """A value that differs once the tensor has been changed in place. If in doubt it always differs."""
    if tensor.is_inference():
        return 0
    try:
        return tensor._version
    except AttributeError:
        return object()


def versions_of(tensors: Sequence[Tensor]) -> list[object]:
    """The version counters of these tensors, three times as fast as by `version_of`."""
    try:
        return list(map(_VERSION, tensors))
    except (AttributeError, RuntimeError):
        return list(map(version_of, tensors))


def _any_requires_grad(*tensors: Tensor) -> bool:
    return any(map(_REQUIRES_GRAD, tensors))


# Torch's own is five times as fast. Torch 2.6 lacks it.
any_requires_grad: Callable[..., bool] = getattr(torch._C, "_any_requires_grad", _any_requires_grad)


def openmp_functions() -> tuple[int, int] | None:
    """The addresses of `GOMP_parallel` and `omp_get_thread_num` in the OpenMP that torch has loaded, or None."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
        functions = library.GOMP_parallel, library.omp_get_thread_num
    except (AttributeError, OSError):
        return None
    parallel, thread_number = (ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)
    return parallel, thread_number


def buffers_of(module: nn.Module) -> Mapping[str, Any]:
    """A module's own buffers, in a twentieth of the time of the public way."""
    try:
        return module._buffers
    except AttributeError:
        return dict(module.named_buffers(recurse=False, remove_duplicate=False))


def submodule(module: nn.Module, name: str) -> Any:
    """Look up a submodule, ten times as fast as by `getattr`."""
    try:
        return module._modules[name]
    except AttributeError:
        return getattr(module, name)


def submodules_in(state: dict[str, Any]) -> dict[str, Any]:
    """Where the pickled state of a module keeps its submodules. Stored pickles fix this name."""
    return state["_modules"]


def leave_process_group(device: torch.device) -> None:
    """Destroy the default process group.

    Before torch 2.8 a group that dies waits for its threads with the GIL held, and they need it to drop tensors.

    The back end releases the GIL as it dies, so it is made to die last.
    """
    backend = dist.distributed_c10d._get_default_group()._get_backend(device) if torch.__version__ < "2.8" else None
    dist.destroy_process_group()
    del backend


class FixedDtypes(nn.Module):
    """A module that follows `.to(device)` and ignores `.to(dtype)`. Without `_apply` it is an ordinary module."""

    def _before_moving(self) -> None:
        pass

    def _after_moving(self) -> None:
        pass

    def _apply(self, fn: Callable[[Tensor], Tensor], *arguments: Any, **options: Any) -> Self:
        def keeping_dtype(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        self._before_moving()
        with torch.inference_mode(False):
            super()._apply(keeping_dtype, *arguments, **options)
            self._after_moving()
        return self


class ResizedOnLoad(nn.Module):
    """A module that sees a state dict before torch copies from it, and can give its buffers the sizes to match.

    Should torch stop calling `_load_from_state_dict`, its own check of the sizes refuses the state dict.
    """

    def _prepare_for(self, state: dict[str, Any], prefix: str) -> None:
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **options: Any) -> None:
        self._prepare_for(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *arguments, **options)
