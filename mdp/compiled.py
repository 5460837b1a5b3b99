"""Compiling kernels, and sharing their work between threads.

Kernels release the interpreter's lock and take a range of rows, so plain threads run them side by side. Unlike numba's
own parallel loops, that compiles quickly, survives a fork, and may be called from several threads at once.
"""

import os
import threading
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic
from threadpoolctl import ThreadpoolController

from mdp.errors import InputError

# Casts for use within kernels, where numba's rules for integers hold and not those of a type checker.
int64: Any = np.int64
uint32: Any = np.uint32
uint64: Any = np.uint64

AHEAD = np.uint64(8)  # how many rows before its use a row is fetched
_WORK_PER_THREAD = 150_000  # entries; below this, waking a thread costs more than it saves
_limiting = threading.Lock()
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def kernel(function: Callable[..., Any], allocates: bool = True, **options: Any) -> Callable[..., Any]:
    """Compile `function` on first use, and keep the result on disk if there is anywhere to write it."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}
    # Numba would notice a change only in the kernel's own file. The cache is named after the function.
    function.__qualname__ += f"_{sum(map(_checksum, _helper_files(function))):x}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that makes no arrays, and so need not count references to those that it passes to its helpers."""
    return kernel(function, allocates=False)


def inner_kernel(function: Callable[..., Any], inline: bool = False) -> Callable[..., Any]:
    """A lean kernel that only other kernels call. It is compiled and cached with them.

    Numba compiles it again for each constant that is passed to it, so cast those, as in `int64(0)`.
    """
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", _nrt=False, forceinline=inline, **wrappers)(function)  # type: ignore[call-overload]


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small inner kernel, whose code takes the place of each call."""
    return inner_kernel(function, inline=True)


def _helper_files(function: Any) -> set[str]:
    """The other files whose kernels the module of `function` imports, directly or not."""
    helpers = (each.py_func for each in function.__globals__.values() if isinstance(each, Dispatcher))
    modules = {each.__code__.co_filename: each for each in helpers if each.__globals__ is not function.__globals__}
    return set(modules).union(*map(_helper_files, modules.values()))


@cache
def _checksum(file: str) -> int:
    try:
        return zlib.crc32(Path(file).read_bytes())
    except OSError:  # within an archive
        return 0


def _prefetching(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(start, [arguments[1]]), ir.IntType(8).as_pointer())
        options = [ir.IntType(32)(option) for option in (0, 3, 1)]  # to read, into every cache, as data
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in (address, *options)])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *options])

    return numba.void(array, numba.uint64), generate


_prefetch: Any = intrinsic(_prefetching)


@numba.njit(inline="always")
def fetch_row(indptr: Any, indices: Any, data: Any, row: Any) -> None:
    """Have the processor load the start of a row that will soon be read. It cannot foresee rows that lie apart."""
    entry = uint64(indptr[row])
    # The cache lines of up to 16 entries. A prefetch beyond an array's end is harmless.
    _prefetch(indices, entry)
    _prefetch(data, entry)
    _prefetch(indices, entry + uint64(15))
    _prefetch(data, entry + uint64(8))
    _prefetch(data, entry + uint64(15))


def csr(matrix: Any) -> tuple[Any, Any, Any]:
    """The arrays of a CSR matrix as kernels take them: unsigned, which spares a test for negative indices."""
    return unsigned(matrix.indptr), unsigned(matrix.indices), constant(matrix.data)


def unsigned(indices: Any) -> Any:
    """Indices as a read-only array of 32 unsigned bits."""
    if indices.dtype == np.uint32:
        return constant(indices)
    return constant(indices.view(np.uint32) if indices.itemsize == 4 else indices.astype(np.uint32))


def constant(array: Any) -> Any:
    """A contiguous read-only view. Numba compiles once for each mix of read-only and writable arguments."""
    flags = array.flags
    if flags.c_contiguous and not flags.writeable and type(array) is np.ndarray:
        return array
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Run kernels on at most `count` threads within the block. `None` leaves the number as it is."""
    if count is not None and not (isinstance(count, int | np.integer) and count >= 1):
        raise InputError(f"threads is {count!r}; give a whole number, 1 or more")
    token = _threads.set(_threads.get() if count is None else int(count))
    try:
        yield
    finally:
        _threads.reset(token)


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C be a `KeyboardInterrupt`. One that comes as a kernel returns arrays is wrapped in a `SystemError`."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__ or cause.__context__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Its own would spin while ours work, and would make its sums depend on their number.

    The limit is the whole process's. A thread that finds it set by another leaves it alone, or it would take that limit
    for the one to restore.
    """
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


def thread_count() -> int:
    """The number of threads that kernels may use: by default, as many as numba is set to use."""
    if (count := _threads.get()) is not None:
        return count
    try:
        numba.threading_layer()
    except ValueError:  # nobody has started numba's own threads, and asking for their number would
        return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return numba.get_num_threads()


def in_parallel(function: Callable[..., Any], rows: int, work: int, *arguments: Any) -> list[Any]:
    """Call `function(start, stop, *arguments)` on ranges that cover `rows`, and list what the calls return."""
    if work < 2 * _WORK_PER_THREAD or (threads := min(thread_count(), work // _WORK_PER_THREAD)) == 1:
        return [function(0, rows, *arguments)]
    cuts = [rows * part // threads for part in range(threads + 1)]
    pool = _pool(os.getpid())
    others = [pool.submit(function, cuts[part], cuts[part + 1], *arguments) for part in range(1, threads)]
    return [function(0, cuts[1], *arguments), *(other.result() for other in others)]


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="sojourn")
