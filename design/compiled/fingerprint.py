"""A digest of everything that a kernel's machine code is made from.

numba copies into a kernel the other kernels that it calls and the constants that it reads, from
whichever file they are in. So the digest follows the kernel's global names. It leaves out comments,
docstrings, line numbers and paths, which lets compiled code move with an install.
"""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Iterator
from enum import EnumMeta
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.types.containers import BaseTuple

# numba has its own implementation of what these offer, so its version stands for them.
_BUILT_INTO_NUMBA = {"numba", "numpy", *sys.stdlib_module_names}


def fingerprint(*values: Any) -> str:
    """Return a SHA-256 digest of the `values`, for use as a key in the cache of compiled code.

    A value may be a numba function, a numba type or plain data. A function's digest also covers
    every function and constant that it refers to.
    """
    return hashlib.sha256("\0".join(_strings_to_hash(values, (), set())).encode()).hexdigest()


def _strings_to_hash(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[str]:
    """Yield strings that describe `value`, to be hashed into a key for compiled code.

    The strings change whenever `value` does. If `value` is a module, only its attributes in `names`
    are described, which are the names that the calling function uses. `seen` holds the functions
    and modules that have been described already.
    """
    if isinstance(value, Dispatcher):
        yield repr(sorted(value.targetoptions.items()))
        yield from _strings_to_hash(value.py_func, names, seen)
    elif isinstance(value, FunctionType):
        yield f"{value.__module__}.{value.__qualname__}"
        if value not in seen:
            seen.add(value)
            yield from _strings_to_hash_for_function(value, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        is_built_in = value.__name__.partition(".")[0] in _BUILT_INTO_NUMBA
        if not is_built_in and (value, names) not in seen:
            seen.add((value, names))
            yield from _strings_to_hash_for_names(vars(value), names, seen)
    elif isinstance(value, EnumMeta):
        yield repr(dict(value.__members__))
    elif isinstance(value, type):
        yield repr((value, getattr(value, "_fields", ()), getattr(value, "_field_defaults", {})))
    elif isinstance(value, tuple | BaseTuple):
        yield from _strings_to_hash(getattr(value, "instance_class", type(value)), names, seen)
        yield str(len(value))
        for item in value:
            yield from _strings_to_hash(item, names, seen)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    else:
        yield repr(value)


def _strings_to_hash_for_function(function: FunctionType, seen: set[Any]) -> Iterator[str]:
    captured = tuple(cell.cell_contents for cell in function.__closure__ or ())
    pending = [function.__code__]
    while pending:
        code = pending.pop()
        yield repr((code.co_code, code.co_names, code.co_argcount, code.co_exceptiontable))
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                pending.append(constant)
            else:
                yield "None" if constant is function.__doc__ else repr(constant)
        yield from _strings_to_hash((captured, function.__defaults__), code.co_names, seen)
        yield from _strings_to_hash_for_names(function.__globals__, code.co_names, seen)


def _strings_to_hash_for_names(
    scope: dict[str, Any], names: tuple[str, ...], seen: set[Any]
) -> Iterator[str]:
    for name in names:
        if name in scope:
            yield name
            yield from _strings_to_hash(scope[name], names, seen)
