from gateway.diagnosis.pcap import PcapWriter
from gateway.lines.tap import Frame
from tests.support.modbus import ascii_frame, mbap, read, registers, rtu, write_one
from tests.support.programs import require, run


async def decoded(path, frames, *fields, options=()):
    with path.open("wb") as stream:
        writer = PcapWriter(stream)
        for index, (line, protocol, is_request, data) in enumerate(frames):
            writer.write(
                Frame(1e9 + index / 4, line, is_request, data, protocol, "", is_request, "")
            )
    columns = [f"-e{field}" for field in fields]
    result = await run(require("tshark"), "-n", "-r", path, *options, "-Tfields", *columns)
    assert result.returncode == 0, result.stderr
    return [line.split("\t") for line in result.stdout.splitlines()]


async def test_tshark_decodes_every_framing_as_modbus_with_no_options(tmp_path):
    frames = [
        ("a", "modbus-rtu", True, rtu(7, read(100, 2))),
        ("b", "modbus-ascii", True, ascii_frame(3, write_one(5, 9))),
        ("a", "modbus-rtu", False, rtu(7, registers([42, 43]))),
        ("b", "modbus-ascii", False, ascii_frame(3, b"\x86\x02")),
        ("c", "modbus-tcp", True, mbap(77, 1, read(8, 1, 4))),
        ("c", "modbus-tcp", False, b""),
        ("c", "modbus-tcp", True, mbap(78, 1, read(9, 1, 4))),
        ("c", "modbus-tcp", False, mbap(78, 1, registers([6], 4))),
    ]
    fields = "func_code", "regnum16", "regval_uint16", "exception_code", "request_frame"
    rows = await decoded(
        tmp_path / "a.pcap", frames, "mbtcp.unit_id", *(f"modbus.{f}" for f in fields)
    )
    assert rows == [
        ["7", "3", "", "", "", ""],
        ["3", "6", "", "", "", ""],
        ["7", "3", "100,101", "42,43", "", "1"],
        ["3", "6", "", "", "2", ""],
        ["1", "4", "", "", "", ""],
        ["1", "4", "", "", "", ""],
        ["1", "4", "9", "6", "", "6"],
    ]


async def test_other_bytes_are_kept_and_the_packets_are_sound(tmp_path):
    damaged, cnet = rtu(7, registers([42]))[:-1] + b"?", b"\x0501RSS0104%MW0\x04"
    frames = [
        ("a", "modbus-rtu", True, rtu(7, read(100, 1))),
        ("a", "modbus-rtu", False, damaged),
        ("a", "modbus-rtu", False, rtu(7, registers([42]))),
        ("b", "xgt-cnet", True, cnet),
    ]
    fields = (
        "frame.time_epoch",
        "ip.src",
        "udp.payload",
        "ip.checksum.status",
        "tcp.checksum.status",
    )
    checks = "-oip.check_checksum:TRUE", "-otcp.check_checksum:TRUE"
    assert await decoded(tmp_path / "a.pcap", frames, *fields, "_ws.expert", options=checks) == [
        ["1000000000.000000000", "10.0.1.1", "", "1", "1", ""],
        ["1000000000.250000000", "10.0.1.2", damaged.hex(), "1", "", ""],
        ["1000000000.500000000", "10.0.1.2", "", "1", "1", ""],
        ["1000000000.750000000", "10.0.2.1", cnet.hex(), "1", "", ""],
    ]
