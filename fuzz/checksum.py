"""The C module against its Python twin, on buffers of every shape."""

import array
import ctypes
import importlib.util
import os
import subprocess
import sysconfig
from pathlib import Path

from fuzz.target import Target
from gateway import checksum
from gateway.checksum import portable

_BUILT = "FUZZ_CHECKSUM_MODULE"

try:
    from _testbuffer import ND_FORTRAN, ndarray
except ImportError:  # some builds of Python lack it, and only it makes gaps in several dimensions
    ndarray = None


def sanitized(folder):
    """Build the module under ASan and UBSan, and give the environment that runs it."""
    import atheris

    module = folder / "_native.so"
    source = Path(checksum.__file__).with_name("_native.c")
    flags = [
        "-fsanitize=address,undefined,fuzzer-no-link",
        "-fno-sanitize-recover=all",
        "-g",
        "-O1",
    ]
    include = f"-I{sysconfig.get_path('include')}"
    subprocess.run(["clang", "-shared", "-fPIC", *flags, include, source, "-o", module], check=True)
    return {
        _BUILT: str(module),
        "LD_PRELOAD": str(Path(atheris.path(), "asan_with_fuzzer.so")),
        "ASAN_OPTIONS": "detect_leaks=0",  # Python keeps much until it ends
        "PYTHONMALLOC": "malloc",  # so that ASan knows where each buffer ends
    }


def _native():
    if _BUILT not in os.environ:
        return checksum
    spec = importlib.util.spec_from_file_location("_native", os.environ[_BUILT])
    return importlib.util.module_from_spec(spec)


_NATIVE = _native()


def _buffers(body, start, step, width):
    yield from (body, bytearray(body), memoryview(body)[start::step])
    yield (ctypes.c_char * len(body)).from_buffer_copy(body)
    yield memoryview(array.array("I", body[: len(body) // 4 * 4]))[start::step]
    if rows := len(body) // (2 * width):
        items, shape = body[: 2 * rows * width], [rows, width, 2]
        yield memoryview(items).cast("B", shape)[::step]
        for flags in (0, ND_FORTRAN) if ndarray else ():
            whole = ndarray([*items], shape=shape, format="H", flags=flags)
            yield from (whole, whole[start::step, ::-2, 1:], ndarray(start, shape=[], format="H"))


def twins(data):
    start, step, width, high, low = data[:5].ljust(5, b"\0")
    for buffer in _buffers(data[5:], start % 8, step % 9 - 4 or 1, width % 5 + 1):
        assert _NATIVE.crc16(buffer, high << 8 | low) == portable.crc16(buffer, high << 8 | low)
        for name in "crc16", "lrc", "bcc_sum", "bcc_xor":
            assert getattr(_NATIVE, name)(buffer) == getattr(portable, name)(buffer), name


TARGETS = {"checksum": Target(twins, [b"", bytes(range(1, 60))], 300)}
