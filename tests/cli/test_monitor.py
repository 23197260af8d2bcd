import json
import os
import signal

from tests.support.commands import METER, Remote, started
from tests.support.modbus import Bus, read, registers, rtu
from tests.support.programs import cli, require, run

PUMP = METER.replace("meter", "pump").replace("= 1", "= 2")


async def test_frames_of_one_device_are_shown_and_captured(gateway, wire, tmp_path):
    remote, capture = Remote(tmp_path), tmp_path / "meter.pcap"
    running = await gateway(wire(Bus(1, 2)).line() + METER + PUMP + remote.table)
    arguments = "monitor", "--device", "meter", "--count", 2, "--pcap", capture
    async with started(*arguments, env=remote.env) as process:
        assert b"Watching" in await process.stderr.readline()
        client = await running.client()
        for unit in 2, 1, 1:
            await client.words(unit, 7, 2)
        output, errors = await process.communicate()
    assert (process.returncode, errors) == (0, b"")
    assert [" ".join(line.split()[1:]) for line in output.decode().splitlines()] == [
        f"bus meter tx > read holding:7 x2 {rtu(1, read(7, 2)).hex(' ').upper()}",
        f"bus meter rx < values 1007 1008 {rtu(1, registers([1007, 1008])).hex(' ').upper()}",
    ]
    decoded = await run(
        require("tshark"), "-n", "-r", capture, "-Tfields", "-emodbus.regval_uint16"
    )
    assert decoded.stdout.split() == ["1007,1008"]


async def test_a_misspelt_device_is_no_silent_filter_and_spares_the_capture(
    gateway, wire, tmp_path
):
    remote, capture = Remote(tmp_path), tmp_path / "old.pcap"
    capture.write_text("precious")
    await gateway(wire().line() + METER + remote.table)
    result = await cli(
        "monitor", "--device", "metre", "--pcap", capture, env=os.environ | remote.env
    )
    assert result.returncode == 2 and 'did you mean "meter"' in result.stderr
    assert capture.read_text() == "precious"


async def test_listening_on_a_port_until_it_is_ended(wire):
    bus = wire()
    async with started("monitor", "--port", bus.path, "--device", 5, "--json") as process:
        assert b"Listening" in await process.stderr.readline()
        bus.write(rtu(4, read(0)) + rtu(5, read(0)) + rtu(5, b"\x83\x02"))
        frames = [json.loads(await process.stdout.readline()) for _ in range(2)]
        process.send_signal(signal.SIGTERM)
        assert await process.communicate() == (b"", b"") and process.returncode == 0
    assert [(frame["is_request"], frame["meaning"]) for frame in frames] == [
        (True, "read holding:0 x1"),
        (False, "exception 02: illegal data address"),
    ]
    assert bus.frames == []


async def test_a_closed_pipe_ends_it_quietly(wire):
    bus, (reading, writing) = wire(), os.pipe()
    async with started("monitor", "--port", bus.path, "--pcap", "-", stdout=writing) as process:
        os.close(writing)
        await process.stderr.readline()
        assert os.read(reading, 100)[:4] == bytes.fromhex("d4c3b2a1")
        os.close(reading)
        bus.write(rtu(5, read(0)))
        assert (await process.communicate())[1] == b""
