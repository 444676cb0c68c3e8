"""Keeping the kernels' machine code on disk.

Each file holds one kernel for one list of argument types. Its name is a digest of the kernel's
source, the compiler and the processor, so a file is never stale: after any change it is simply not
found, and the kernel is compiled again.

numba's own cache would not do. It misses a change in another file that a kernel uses, it does not
survive being packed into a wheel, and it loads the whole compiler before the first kernel, which
takes as long as a small job.
"""

from __future__ import annotations

import os
import pickle
import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import sigutils
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import nrtdynmod, rtsys

from design.compiled.fingerprint import fingerprint

PREBUILT = Path(__file__).with_name("prebuilt")  # what was compiled when the wheel was built
_DIGITS = 32  # of a digest in a file's name: too many for two kernels ever to share

used_files: list[Path] = []  # those that this process has loaded or written


class KernelCache(NullCache):
    """The disk cache of one numba kernel's machine code.

    numba looks in it before compiling, and saves to it afterwards.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the kernel as it was compiled for `signature`, or None if it has not been."""
        self._initialise_numba_runtime(context)
        parts = self._read(self._kernel_file_name(signature))
        return parts and _load_kernel(context, *parts)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write a freshly compiled function to the disk cache, if a folder is writable."""
        # An address is good for this process only.
        if compiled.library.has_dynamic_globals:
            return
        *parts, environments = compiled._reduce()
        # An environment holds the Python objects that a called function needs, which is nearly
        # always none. Loading it would still import its module, and with some of numba's, SciPy.
        needed = tuple(environment for environment in environments if environment.consts)
        self._write(self._kernel_file_name(signature), (*parts, needed))

    def _initialise_numba_runtime(self, context: Any) -> None:
        """Initialise numba's reference-counting runtime from the cache, without compiling it.

        Compiling it in each process would bring 20 MB of the compiler into memory.
        """
        if rtsys._init:
            return
        compile_anew = nrtdynmod.compile_nrt_functions
        nrtdynmod.compile_nrt_functions = self._load_or_compile_numba_runtime
        try:
            rtsys.initialize(context)
        finally:
            nrtdynmod.compile_nrt_functions = compile_anew

    def _load_or_compile_numba_runtime(self, context: Any) -> Any:
        name = self._file_name("runtime")
        stored = self._read(name)
        if stored:
            return context.codegen().unserialize_library(stored)
        module, library = nrtdynmod.create_nrt_module(context)
        library.enable_object_caching()
        library.add_ir_module(module)
        library.finalize()
        self._write(name, library.serialize_using_object_code())
        return library

    def _kernel_file_name(self, signature: Any) -> str:
        arguments, result = sigutils.normalize_signature(signature)
        return self._file_name(self._dispatcher.__name__, self._dispatcher, arguments, result)

    def _file_name(self, label: str, *sources: Any) -> str:
        compiler = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
        settings = (numba.config.BOUNDSCHECK, int(numba.config.OPT))
        processor = self._dispatcher.targetctx.codegen().magic_tuple()
        return f"{label}-{fingerprint(*sources, compiler, settings, processor)[:_DIGITS]}.kernel"

    def _read(self, name: str) -> Any:
        """Return the unpickled contents of a cache file, or None if it is missing or damaged."""
        for folder in self._cache_folders():
            try:
                packed = zlib.decompress((folder / name).read_bytes())
            except (OSError, zlib.error):  # missing, or damaged, which the checksum shows
                continue
            used_files.append(folder / name)
            return pickle.loads(packed)
        return None

    def _write(self, name: str, contents: Any) -> None:
        """Write a cache file atomically, so that no other process sees it half written."""
        if self._writable_folder is None:
            return
        file = self._writable_folder / name
        partial = file.with_suffix(f".{os.getpid()}")
        try:
            partial.write_bytes(zlib.compress(pickle.dumps(contents)))
            partial.replace(file)
            used_files.append(file)
        except OSError:  # a full disk costs only the time to compile again
            with suppress(OSError):
                partial.unlink()

    def _cache_folders(self) -> Iterator[Path]:
        yield PREBUILT
        if self._writable_folder:
            yield self._writable_folder

    @cached_property
    def _writable_folder(self) -> Path | None:
        """The folder for new cache files, or None if there is none that can be written.

        numba chooses it: NUMBA_CACHE_DIR, the source's `__pycache__`, or the user's cache.
        """
        try:
            return Path(FunctionCache(self._dispatcher.py_func).cache_path)
        except RuntimeError:  # none of them can be written
            return None


def _load_kernel(context: Any, library: Any, descriptor: Any, *rest: Any) -> Any:
    """Load a kernel's machine code, given the parts that `KernelCache.save_overload` has stored.

    They include the kernel's LLVM bitcode. Parsing that would take most of the time, and it is
    needed only to compile another kernel that calls this one. So it is parsed then.
    """
    name, kind, (machine_code, bitcode) = library
    without_bitcode = name, kind, (machine_code, binding.parse_assembly("").as_bitcode())
    # numba would learn from the bitcode which functions the machine code defines.
    functions = {descriptor.llvm_func_name, descriptor.llvm_cpython_wrapper_name}
    context.codegen()._engine._defined_symbols |= functions
    compiled = CompileResult._rebuild(context, without_bitcode, descriptor, *rest)
    compiled.library._get_module_for_linking = cache(lambda: binding.parse_bitcode(bitcode))
    return compiled
