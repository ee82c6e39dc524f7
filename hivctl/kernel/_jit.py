"""Turning LLVM text into a function that Python can call, and laying arrays out for it."""

import ctypes
import os
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from hivctl.base import warn
from hivctl.kernel._graph import UnsupportedError
from hivctl.kernel._ir import Writer


def writer() -> Writer:
    """A writer with the lane count that suits the processor: a few registers' worth, to hide latency."""
    features = _target()[1].split(",")
    return Writer(16 if "+avx512f" in features else 8)


def build(w: Writer, arguments: str) -> Callable[..., None]:
    """Compile. `arguments` lists the function's pointers and 64-bit integers in LLVM's notation."""
    return _compile(w.module(arguments), arguments, frozenset(w.library), *_target())


def fall_back(reason: UnsupportedError) -> None:
    """Tell the user that the slow route is in use."""
    warn(f"The vector kernel cannot be used ({reason}), so CasADi does the work: same results, more slowly.")


def columns(rows: np.ndarray, lanes: int) -> np.ndarray:
    """`rows` transposed, with the last row repeated to fill the last vector."""
    count = len(rows)
    result = aligned(rows.shape[1], -(-count // lanes) * lanes)
    result[:, :count] = rows.T
    result[:, count:] = rows[-1:].T
    return result


def aligned(rows: int, width: int) -> np.ndarray:
    """An empty array that starts on a cache line."""
    raw = np.empty(rows * width + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + rows * width].reshape(rows, width)


def _target() -> tuple[str, str]:
    """The processor and its features. HIVCTL_KERNEL names another one, or is "off"."""
    chosen = os.environ.get("HIVCTL_KERNEL", "")
    if chosen == "off":
        raise UnsupportedError("HIVCTL_KERNEL is off")
    host = _host()
    return (chosen, "") if chosen else host


@lru_cache(maxsize=1)
def _host() -> tuple[str, str]:
    try:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        raise UnsupportedError(f"LLVM does not run here: {error}") from None
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


@lru_cache(maxsize=64)
def _compile(text: str, arguments: str, library: frozenset[str], cpu: str, features: str) -> Any:
    import llvmlite.binding as llvm

    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=cpu, features=features, opt=2, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
    # LLVM ends the process on a missing symbol, so look first.
    if missing := sorted(name for name in library if not llvm.address_of_symbol(name)):
        raise UnsupportedError(f"the C library's {missing[0]} was not found")
    engine.finalize_object()
    kinds = [ctypes.c_void_p if "ptr" in argument else ctypes.c_int64 for argument in arguments.split(",")]
    function: Any = ctypes.CFUNCTYPE(None, *kinds)(engine.get_function_address("run"))
    function.engine = engine  # The code lives only as long as its engine.
    return function
