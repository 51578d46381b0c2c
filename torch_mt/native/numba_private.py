"""Every private name of Numba that we use. They only buy speed, so those that a release lacks are left out."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any

from numba import types
from numba.extending import infer_getattr

# Passes that only serve features that our kernels do without.
_IDLE_PASSES = (
    "with_lifting",
    "inline_closure_likes",
    "rewrite_semantic_constants",
    "dead_branch_prune",
    "Rewrite dynamic raises",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
    "nopython_rewrites",
)
_signatures: dict[tuple[Any, ...], Any] = {}  # of the calls in our kernels, by the function and the types


def _libraries() -> tuple[type, type]:
    from llvmlite import binding
    from numba.core.codegen import JITCodeLibrary

    finalize = JITCodeLibrary._finalize_final_module

    class Kernel(JITCodeLibrary):
        def _optimize_functions(self, module: Any) -> None:
            """Tidy each function and no more: the whole kernel is optimised once its parts are linked in."""
            try:
                passes = binding.create_new_function_pass_manager()
                passes.add_sroa_pass()
                passes.add_instruction_combine_pass()
                passes.add_simplify_cfg_pass()
                builder = binding.create_pass_builder(self._codegen._tm, binding.create_pipeline_tuning_options())
                module.data_layout = self._codegen._data_layout
            except AttributeError:
                super()._optimize_functions(module)
            else:
                for function in module.functions:
                    if not function.is_declaration:
                        passes.run(function, builder)

        def _optimize_final_module(self) -> None:
            """Optimise without the first of two rounds, which prepares for pruning counts of references.

            Ours have none.
            """
            try:
                passes, builder = self._codegen._module_pass_manager()
            except (AttributeError, TypeError):
                super()._optimize_final_module()
            else:
                passes.run(self._final_module, builder)

    class Part(Kernel):
        """A library for functions that Python never calls.

        They are optimised and assembled once, within their kernel.
        """

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True
            self._get_module_for_linking()  # sets a copy aside
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = binding.Linkage.available_externally
            finalize(self)

    return Kernel, Part


def _remembered(resolve: Callable[[], Any], function: Any, kinds: Any, named: Any) -> Any:
    if named or not all(isinstance(kind, types.Type) for kind in kinds):  # a constant index comes as itself
        return resolve()
    key = (function, *kinds)
    if _signatures.get(key) is None:
        _signatures[key] = resolve()
    return _signatures[key]


@contextmanager
def _typing_once(context: Any) -> Iterator[None]:
    """Remember the signature of each call. Numba's lock is held.

    Inference asks the context for it anew in every round, and lowering asks the function at every use.
    """
    if "resolve_function_type" in vars(context):  # a part, compiled for its kernel
        yield
        return
    of_context, of_function = context.resolve_function_type, types.Function.get_call_type
    context.resolve_function_type = lambda *call: _remembered(partial(of_context, *call), *call)

    def call_type(self_type: Any, *call: Any) -> Any:
        return _remembered(partial(of_function, self_type, *call), self_type, *call[1:])

    types.Function.get_call_type = call_type  # type: ignore[method-assign,assignment]
    try:
        yield
    finally:
        del context.resolve_function_type, types.Function.get_call_type


def _lean_pipeline() -> type:
    from numba.core.compiler import CompilerBase, DefaultPassBuilder
    from numba.core.compiler_machinery import register_pass
    from numba.core.lowering import Lower
    from numba.core.typed_passes import NativeLowering

    define_nopython_pipeline = DefaultPassBuilder.define_nopython_pipeline
    pre_lower = Lower.pre_lower
    kernel, part = _libraries()

    class RolledLower(Lower):
        def pre_lower(self) -> None:
            pre_lower(self)
            self.function.attributes.add("optsize")

    @register_pass(mutates_CFG=True, analysis_only=False)
    class LeanLowering(NativeLowering):
        _name = "torch_mt_lean_lowering"
        lowering_class = RolledLower

        def run_pass(self, state: Any) -> bool:
            if state.library is None:
                library = part if state.flags.no_cpython_wrapper else kernel
                state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
                if library is kernel:
                    state.library.enable_object_caching()
            return super().run_pass(state)

    class Lean(CompilerBase):
        def define_pipelines(self) -> list[Any]:
            pipeline = define_nopython_pipeline(self.state)
            pipeline.passes = [
                (LeanLowering if step is NativeLowering else step, name)
                for step, name in pipeline.passes
                if step.name() not in _IDLE_PASSES
            ]
            pipeline.finalize()
            return [pipeline]

        def compile_extra(self, function: Any) -> Any:
            with _typing_once(self.state.typingctx):
                return super().compile_extra(function)

    return Lean


def lean_compilation() -> dict[str, Any]:
    """The option that does no work twice, and leaves loops as they are written.

    Ours are vectorised by hand and mostly a few turns long, so LLVM's unrolling only slows them down.
    """
    try:
        return {"pipeline_class": _lean_pipeline()}
    except (ImportError, AttributeError):
        return {}


def without_literals(dispatcher: Any) -> Any:
    """Keep a function from being compiled anew for each constant that it is called with."""
    with suppress(AttributeError):
        template_for = dispatcher.get_call_template
        dispatcher.get_call_template = lambda kinds, named: template_for(tuple(map(types.unliteral, kinds)), named)
    return dispatcher


def type_attributes(kind: type, resolve: Callable[[Any, str], Any]) -> bool:
    """Let `resolve` tell the type of any attribute of this kind of type. False if that cannot be done."""
    try:
        from numba.core.typing.templates import AttributeTemplate
    except ImportError:
        return False
    infer_getattr(type("Attributes", (AttributeTemplate,), {"key": kind, "generic_resolve": staticmethod(resolve)}))
    return True


def tuning(*, called_from_python: bool, inlined: bool = False) -> dict[str, bool]:
    """The options that spare a function what it does not need: wrappers, calls, and counts of references."""
    options = {
        "_nrt": False,
        "no_cpython_wrapper": not called_from_python,
        "no_cfunc_wrapper": True,
        "forceinline": inlined,
    }
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def on_compilation(listen: Callable[[], None]) -> AbstractContextManager:
    """A context in which `listen` is called whenever Numba starts to compile what it has not found in its cache."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            listen()

        def on_end(self, _: event.Event) -> None:
            pass

    return event.install_listener("numba:compile", Listener())
