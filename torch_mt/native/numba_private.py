"""Every private name of Numba that we use. They only buy speed, so those that a release lacks are left out."""

from typing import Any


def _rolled_pipeline() -> type:
    from numba.core.compiler import CompilerBase, DefaultPassBuilder
    from numba.core.compiler_machinery import register_pass
    from numba.core.lowering import Lower
    from numba.core.typed_passes import NativeLowering

    define_nopython_pipeline = DefaultPassBuilder.define_nopython_pipeline
    pre_lower = Lower.pre_lower

    class RolledLower(Lower):
        def pre_lower(self) -> None:
            pre_lower(self)
            self.function.attributes.add("optsize")

    @register_pass(mutates_CFG=True, analysis_only=False)
    class RolledLowering(NativeLowering):
        _name = "torch_mt_rolled_lowering"
        lowering_class = RolledLower

    class Rolled(CompilerBase):
        def define_pipelines(self) -> list[Any]:
            pipeline = define_nopython_pipeline(self.state)
            pipeline.passes = [
                (RolledLowering if step is NativeLowering else step, name) for step, name in pipeline.passes
            ]
            pipeline.finalize()
            return [pipeline]

    return Rolled


def rolled_loops() -> dict[str, Any]:
    """The option that leaves loops as they are written.

    Ours are vectorised by hand and mostly a few turns long, so LLVM's unrolling only slows them down, and
    their compilation too.
    """
    try:
        return {"pipeline_class": _rolled_pipeline()}
    except (ImportError, AttributeError):
        return {}


def tuning(*, allocates: bool, called_from_python: bool, inlined: bool = False) -> dict[str, bool]:
    """The options that spare a function what it does not need: wrappers, calls, and counts of references."""
    options = {
        "_nrt": allocates,
        "no_cpython_wrapper": not called_from_python,
        "no_cfunc_wrapper": True,
        "forceinline": inlined,
    }
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
