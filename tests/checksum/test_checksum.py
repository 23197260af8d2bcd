import ctypes
import os
import subprocess
import sys
from array import array

import fastcrc
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.framer import FramerAscii

from gateway import checksum
from gateway.checksum import portable

NAMES = ["crc16", "lrc", "bcc_sum", "bcc_xor"]
both = pytest.mark.parametrize("module", [checksum, portable], ids=["in use", "portable"])


@pytest.mark.skipif(not os.environ.get("CI"), reason="only CI insists on a compiler")
def test_the_c_module_is_in_use():
    assert checksum.IMPLEMENTATION == "C"


@both
def test_known_values(module):
    assert [getattr(module, name)(b"123456789") for name in NAMES] == [0x4B37, 0x23, 0xDD, 0x31]
    assert module.crc16(b"123456789", 0) == 0xBB3D


@given(st.binary(max_size=600), st.integers(0, 0xFFFF))
def test_twins_and_outside_libraries_agree(data, seed):
    for name in NAMES:
        assert getattr(checksum, name)(data) == getattr(portable, name)(data)
    assert checksum.crc16(data, seed) == portable.crc16(data, seed)
    assert checksum.crc16(data) == fastcrc.crc16.modbus(data)
    assert checksum.lrc(data) == FramerAscii.compute_LRC(data)


@both
@pytest.mark.parametrize("name", NAMES)
def test_any_buffer(module, name):
    data, function = bytes(range(7, 247)), getattr(module, name)
    view = memoryview(data)
    for buffer in [
        bytearray(data),
        array("H", data),
        (ctypes.c_uint16 * 120).from_buffer_copy(data),
        view[3:50],
        view[::-3],
        view.cast("I")[::2],
        view.cast("B", (12, 20))[::2],
    ]:
        assert function(buffer) == function(bytes(buffer))
    with pytest.raises(TypeError):
        function("text")


@both
@pytest.mark.parametrize("seed", [-1, 0x10000, 2**80])
def test_a_seed_out_of_range_is_refused(module, seed):
    with pytest.raises(ValueError, match="seed"):
        module.crc16(b"", seed)


def test_the_twin_serves_without_the_c_module():
    code = (
        "import sys; sys.modules['gateway.checksum._native'] = None;"
        "from gateway import checksum as c; print(c.IMPLEMENTATION, c.crc16(b'123456789'))"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"Python", b"19255"]
