"""How kernels are compiled and cached."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import compiler, compiler_machinery, event, lowering, typed_passes
from numba.core.runtime import rtsys


class _RolledLower(lowering.Lower):
    """Tells LLVM to leave loops of unknown length as written. They run over a few states and their bodies are vector
    operations already, so unrolling them multiplies the compile time and slows the kernel."""

    def lower_function_body(self) -> Any:
        entry = super().lower_function_body()
        module = self.module
        if "alwaysinline" not in self.function.attributes:
            self.function.attributes.add("noinline")
        hints = [
            module.add_metadata(["llvm.loop.unroll.runtime.disable"]),
            module.add_metadata(["llvm.loop.isvectorized", ir.IntType(32)(1)]),
        ]
        loop = ir.MDValue(module, hints, name=str(len(module.metadata)))
        loop.operands = (loop, *hints)
        for block in self.function.blocks:  # LLVM reads the hints of those branches that turn out to close a loop
            if isinstance(block.terminator, ir.Branch | ir.ConditionalBranch):
                block.terminator.set_metadata("llvm.loop", loop)
        return entry


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _RolledLowering(typed_passes.NativeLowering):
    _name = "dynsem_rolled_lowering"
    lowering_class = _RolledLower


class _Compiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [(_RolledLowering if p is typed_passes.NativeLowering else p, d) for p, d in passes.passes]
        passes.finalize()
        return [passes]


_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": _Compiler}


def inline(function: Callable[..., Any]) -> Any:
    """A piece of a kernel: it allocates nothing and is merged into its caller."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def pasted(function: Callable[..., Any]) -> Any:
    """A piece that only calls others. It is not compiled by itself, which would compile those once more."""
    return numba.njit(inline="always")(function)


def apart(function: Callable[..., Any]) -> Any:
    """A piece that is called from many places and does much each time, so that copies would only cost compile time."""
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point: compiled once for all models, and kept on disk where some folder can be written."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder to write to
        return numba.njit(**_OPTIONS)(function)
    # numba dates a cache by the entry point's own file, and would miss a change to an inlined piece.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        index._source_stamp = _sources()
        _load_lightly(compiled._cache)
    return compiled


def _load_lightly(cache: Any) -> None:
    """Before it reads a cache, numba imports all that it could ever compile, which is a third of a small fit's time.
    These kernels need its runtime only. If anything is amiss, numba's own way takes over."""
    usual = cache.load_overload

    def load(signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            rtsys.initialize(context)
            if (found := cache._load_overload(signature, context)) is not None:
                return found
        return usual(signature, context)

    cache.load_overload = load


@functools.cache
def _sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class _Notice(event.Listener):
    """Says once why the first run is slow."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.said = True
            print("dynsem: compiling the kernels. This happens once and takes some seconds.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
