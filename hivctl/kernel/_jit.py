"""Turning LLVM text into a function that Python can call, and applying one to many rows."""

import ctypes
import os
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from hivctl.base import InputError, warn
from hivctl.kernel._graph import Graph, UnsupportedError
from hivctl.kernel._ir import Writer
from hivctl.kernel._operations import evaluate, readers

# On these, no instruction that the kernel uses becomes a hidden call to a library.
_ARCHITECTURES = ("x86_64", "aarch64", "arm64")
# Except that on Windows a function with a large stack frame calls this one.
_IMPLICIT = {"__chkstk"} if os.name == "nt" else set()
Rows = Callable[[np.ndarray], np.ndarray]


def writer(small: bool = False) -> Writer:
    """A writer with the lane count that suits the processor. More would spill out of its registers.

    `small` work leaves registers free, and would wait on its own results unless it had twice the lanes.
    """
    features = _target()[1].split(",")
    if small and "+avx512f" in features:
        return Writer(16)
    return Writer(8 if "+avx2" in features else 4)


def build(w: Writer, arguments: str) -> Callable[..., None]:
    """Compile. `arguments` lists the function's pointers and 64-bit integers in LLVM's notation."""
    return _compile(w.module(arguments), arguments, frozenset(w.library | _IMPLICIT), *_target())


def fall_back(reason: UnsupportedError) -> None:
    """Tell the user that the slow route is in use."""
    warn(f"The vector kernel cannot be used ({reason}), so CasADi does the work: same results, more slowly.")


def columns(rows: np.ndarray, lanes: int) -> np.ndarray:
    """`rows` transposed, with the last row repeated to fill the last vector. Copied only if it must be."""
    count = len(rows)
    if not count % lanes and rows.flags.f_contiguous and rows.flags.aligned and rows.dtype == np.float64:
        return rows.T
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
    """The processor and its features, as limited by HIVCTL_KERNEL.

    LLVM ends the process on a name that it does not know, and the processor on an instruction that it lacks,
    so the variable only picks from what is known to run here.
    """
    chosen = os.environ.get("HIVCTL_KERNEL", "").strip().lower() or "native"
    if chosen == "off":
        raise UnsupportedError("HIVCTL_KERNEL is off")
    if chosen not in (targets := _targets()):
        raise InputError(f"HIVCTL_KERNEL cannot be {chosen!r} here. Unset it, or use {', '.join(targets)} or off.")
    return targets[chosen]


@lru_cache(maxsize=1)
def _targets() -> dict[str, tuple[str, str]]:
    try:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        raise UnsupportedError(f"LLVM does not run here: {error}") from None
    if not llvm.get_process_triple().startswith(_ARCHITECTURES):
        raise UnsupportedError("it needs a 64-bit x86 or ARM processor")
    targets = {"native": ("", ""), "basic": ("", "")}
    with suppress(RuntimeError):  # Some systems do not tell their features.
        features = llvm.get_host_cpu_features()
        targets["native"] = llvm.get_host_cpu_name(), features.flatten()
        if features.get("avx2") and features.get("fma"):
            targets["avx2"] = "", "+avx2,+fma"
    return targets


@lru_cache(maxsize=64)
def _compile(text: str, arguments: str, library: frozenset[str], cpu: str, features: str) -> Any:
    import llvmlite.binding as llvm

    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=cpu, features=features, opt=2, jit=True
    )
    module = llvm.parse_assembly(text)
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()  # Turns variables into registers. The text is otherwise as lean as passes would make it.
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    engine = llvm.create_mcjit_compiler(module, machine)
    # LLVM ends the process on a missing symbol, so look first.
    if missing := sorted(name for name in library if not llvm.address_of_symbol(name)):
        raise UnsupportedError(f"the C library's {missing[0]} was not found")
    engine.finalize_object()
    kinds = [ctypes.c_void_p if "ptr" in argument else ctypes.c_int64 for argument in arguments.split(",")]
    function: Any = ctypes.CFUNCTYPE(None, *kinds)(engine.get_function_address("run"))
    function.engine = engine  # The code lives only as long as its engine.
    return function


def vectorize(symbols: ca.SX, results: ca.SX) -> Rows:
    """A function from an array with a column per symbol to an array with a column per result."""
    try:
        apply = _compiled(symbols, results)
    except UnsupportedError as reason:
        fall_back(reason)
        apply = _interpreted(symbols, results)

    inputs = symbols.numel()
    width = results.numel()

    def checked(rows: np.ndarray) -> np.ndarray:
        if rows.ndim != 2 or rows.shape[1] != inputs:
            raise ValueError(f"Expected {inputs} columns, not an array of shape {rows.shape}.")
        return apply(rows) if len(rows) else np.empty((0, width))

    return checked


def _compiled(symbols: ca.SX, results: ca.SX) -> Rows:
    graph = Graph([symbols], [results])
    w = writer()
    with w.loop("%count", w.lanes) as lane:
        evaluate(
            w,
            graph,
            graph.outputs[0],
            readers(graph, 0, lambda column: w.load("%given", w.index(column, "%count", lane))),
            lambda column, value: w.store(value, "%found", w.index(column, "%count", lane)),
        )
    run = build(w, "ptr noalias %given, ptr noalias %found, i64 %count")
    lanes = w.lanes
    width = results.numel()

    def apply(rows: np.ndarray) -> np.ndarray:
        given = columns(rows, lanes)
        found = aligned(width, given.shape[1])
        run(given.ctypes.data, found.ctypes.data, given.shape[1])
        return found[:, : len(rows)].T

    return apply


def _interpreted(symbols: ca.SX, results: ca.SX) -> Rows:
    function = ca.Function("rows", [symbols], [ca.densify(ca.vec(results))])
    return lambda rows: function.map(len(rows))(rows.T).full().T
