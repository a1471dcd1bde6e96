"""Numba's compiler, less the work that our functions do not need.

Numba optimizes each function three times and makes machine code of it, even of one that is only
ever inlined into others. Here a kernel is optimized once, together with all that it inlines.

This module and `cache` use private parts of Numba, and are the reason for the cap on its version.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler
from numba.core.errors import TypingError
from numba.core.types.misc import unliteral

_UNUSED_PASSES = {"InlineClosureLikes", "DeadBranchPrune", "NopythonRewrites"}
"""Kernels have no closures, no branches on types and no array expressions."""


class _KernelCode(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """More than this makes the code longer, and no faster."""
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = True
        options.loop_interleaving = False
        options.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _InlinedCode(_KernelCode):
    def _optimize_final_module(self) -> None:
        """Keep the code for kernels to link to, and have none of it compiled here."""
        self._shared_module = self._final_module.clone()
        _set_linkage(self._shared_module, binding.Linkage.linkonce_odr)
        _set_linkage(self._final_module, binding.Linkage.available_externally)


def _set_linkage(module: Any, linkage: binding.Linkage) -> None:
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = linkage


class KernelCompiler(compiler.Compiler):
    code = _KernelCode

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.code(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        steps = pipeline.passes
        pipeline.passes = [
            (step, text) for step, text in steps if step.__name__ not in _UNUSED_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


class InlineCompiler(KernelCompiler):
    code = _InlinedCode


def ignore_literals(dispatcher: Any) -> None:
    """Have a function compiled once for f(0), f(1) and f(k), and not for each."""
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, keywords: template_for(
        [unliteral(argument) for argument in arguments], keywords
    )


def refuse_calls_from_kernels(dispatcher: Any) -> None:
    """The cache keeps nothing of a kernel that another could be linked to."""

    def refuse(*_: Any) -> None:
        raise TypingError(f"{dispatcher.__name__} is a kernel, and kernels call only `inline` ones")

    dispatcher.get_call_template = refuse
