"""Numba's compiler, less the work that these kernels do not need. It takes under half the time.

Numba optimises each function that a kernel calls, and makes machine code of it, alone and again within every caller.
It also takes a record apart, field by field, at every call. Here a helper stays as simplified LLVM code that takes
its records whole, and only the finished kernel is optimised. A subroutine is optimised once, for all its callers.

This is built on private parts of Numba. Where those are not as expected, Numba's own compiler does the work.
"""

import gc
import inspect
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from numba import types
from numba.core import analysis, codegen, compiler, errors, ir, lowering, typed_passes, untyped_passes
from numba.core.base import BaseContext
from numba.core.compiler_machinery import register_pass
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from . import subroutines
from .quick_typing import quick_context

_log = logging.getLogger("rascil_hvox")


class _Whole(types.Type):
    """An array or a tuple, passed as one LLVM value."""

    def __init__(self, kind: Any) -> None:
        self.kind = kind
        super().__init__(f"Whole({kind})")

    @property
    def key(self) -> Any:
        return self.kind


@register_model(_Whole)
class _WholeModel(models.PrimitiveModel):
    def __init__(self, manager: Any, whole: _Whole) -> None:
        super().__init__(manager, whole, manager.lookup(whole.kind).get_value_type())


def _as_passed(kind: Any) -> Any:
    return _Whole(kind) if isinstance(kind, types.Array | types.BaseTuple) else kind


def _settled_names(blocks: dict[int, Any]) -> set[str]:
    """The variables that are assigned once, in a block that runs before each use and is also lowered before it."""
    assigned = [(each.target.name, label) for label, block in blocks.items() for each in block.find_insts(ir.Assign)]
    counts = Counter(name for name, _ in assigned)
    homes = {name: label for name, label in assigned if counts[name] == 1}
    dominators = analysis.compute_cfg_from_blocks(blocks).dominators()
    for label, names in analysis.compute_use_defs(blocks).usemap.items():
        for name in names & homes.keys():
            if homes[name] >= label or homes[name] not in dominators[label]:
                del homes[name]
    return homes.keys() - analysis.must_use_alloca(blocks)


class _Lower(lowering.Lower):
    """Keeps variables out of memory. Numba would store and load a whole record to read one field."""

    def init(self) -> None:
        super().init()
        if self.context.enable_nrt:
            raise NotImplementedError("counting references needs the passes that were left out")
        self._singly_assigned_vars |= _settled_names(self.func_ir.blocks)
        if self.flags.no_compile:
            self.fndesc.argtypes = tuple(map(_as_passed, self.fndesc.argtypes))


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "rascil_hvox_lowering"
    lowering_class = _Lower


class _LeanLibrary(codegen.JITCodeLibrary):
    def add_linking_library(self, library: Any) -> None:
        if not isinstance(library, _SubroutineLibrary):
            super().add_linking_library(library)


class _KernelLibrary(_LeanLibrary):
    """The wrapper that unpacks Python's arguments is not optimised: that takes long, and saves a microsecond a call."""

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":
            for function in module.functions:
                if function.blocks:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)


class _SubroutineLibrary(_LeanLibrary):
    """Made into machine code once, which its callers find by its symbol."""


class _HelperLibrary(_LeanLibrary):
    """Only ever linked into others. Its function is still simplified, without which some loops run 10% slower."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and most last until it has finished."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class LeanCompiler(compiler.Compiler):
    """For kernels."""

    library_class: type = _KernelLibrary

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.typingctx = quick_context(state.typingctx)
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        # One fuses expressions of whole arrays, and one deletes variables. Both serve only code that allocates.
        needless = [typed_passes.NopythonRewrites, typed_passes.IRLegalization]
        if not any(map(inspect.iscode, state.func_id.code.co_consts)):
            needless.append(untyped_passes.InlineClosureLikes)
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step not in needless
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        with _no_garbage_collection():
            try:
                return super().compile_extra(function)
            except errors.TypingError:
                raise
            except Exception as error:
                _log.debug("leaving %s to Numba's own compiler: %r", function.__qualname__, error)
                return compiler.Compiler(*self._arguments).compile_extra(function)


class _SubroutineCompiler(LeanCompiler):
    library_class = _SubroutineLibrary


class _HelperCompiler(LeanCompiler):
    library_class = _HelperLibrary


@cache
def _helper_flags(**options: Any) -> Any:
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options | {"nopython": True})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    return flags


def register_helper(function: Callable[..., Any], options: dict[str, Any], *, is_subroutine: bool) -> None:
    """Let kernels call a function. A constant argument makes no form of its own, unless the function needs it."""
    # What Numba may lack is looked up now, while the caller can still do without it.
    flags = _helper_flags(**options)
    compile_extra = compiler.compile_extra
    link = BaseContext.add_linking_libs
    call_internal = BaseContext.call_internal
    pipeline = _SubroutineCompiler if is_subroutine else _HelperCompiler

    @cache
    def compiled(kinds: tuple[Any, ...]) -> Any:
        contexts = cpu_target.typing_context, cpu_target.target_context
        result = compile_extra(*contexts, function, kinds, None, flags.copy(), {}, pipeline_class=pipeline)
        if isinstance(result.library, _SubroutineLibrary):
            subroutines.remember(result.fndesc.mangled_name, result.library)
        return result._replace(type_annotation=None, metadata=None)  # They would keep all of its IR alive.

    class HelperTemplate(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, args: Any, keywords: Any) -> Any:
            declared = inspect.signature(function)
            given = declared.bind(*args, **keywords).arguments
            kinds = tuple(
                given[name] if name in given else self.context.resolve_value_type(parameter.default)
                for name, parameter in declared.parameters.items()
            )
            return compiled(kinds).signature.replace(pysig=declared)

    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        callee = compiled(signature.args)
        link(context, [callee.library])
        return call_internal(context, builder, callee.fndesc, signature.replace(args=callee.fndesc.argtypes), args)

    lower_builtin(function, types.VarArg(types.Any))(call)
    infer_global(function, types.Function(HelperTemplate))
