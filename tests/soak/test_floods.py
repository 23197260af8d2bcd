"""Noise and oversized input cost little, whoever sends them."""

import asyncio
import contextlib
import gc
import os
import random
from time import thread_time

import pytest

from gateway.lines.line import Line
from tests.support import ls, modbus
from tests.support.programs import free_port
from tests.support.waiting import eventually

#: Processor time for one turn of the loop, which a busy machine does not stretch.
LONGEST_TURN = 0.1
SIZE = 32 * 1024
SERIAL = ["modbus-rtu", "modbus-ascii", "xgt-cnet", "ls-bus"]
#: Beside random bytes, what keeps each parser at the beginning of a frame.
NOISES = [b"\1", b"\1\3", b"\1\x41", b":0", b"\x0501", b"\x0601", b"01=", b"\0", b"LSIS-XGT\0\0"]
FLOODS = [random.Random(1).randbytes(SIZE), *(n * (SIZE // len(n)) for n in NOISES)]
MEMORY = ls.device("memory", ls.MAP)


@contextlib.asynccontextmanager
async def no_stall():
    turns = [0]

    async def watch():
        while True:
            began = thread_time()
            await asyncio.sleep(0)
            turns[0] = max(turns[0], thread_time() - began)

    watcher = asyncio.create_task(watch())
    gc.disable()  # a collection takes as long as all other tests have made it
    try:
        yield
    finally:
        gc.enable()
        watcher.cancel()
    assert turns[0] < LONGEST_TURN


@pytest.fixture(params=["serial", "tcp"])
async def far_end(request):
    """The table of a line `bus`, and a function that awaits a way to write to it."""
    if request.param == "tcp":
        writers = asyncio.Queue()
        server = await asyncio.start_server(lambda _, w: writers.put_nowait(w), "127.0.0.1", 0)
        with contextlib.closing(server):
            yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}", writers.get
        return
    near, far = os.openpty()
    with open(near, "wb", buffering=0) as pipe:
        loop = asyncio.get_running_loop()
        transport, _ = await loop.connect_write_pipe(asyncio.Protocol, pipe)
        yield os.ttyname(far), lambda: asyncio.sleep(0, transport)
        transport.abort()
    os.close(far)


async def flood_line(running, writer, before=lambda: None):
    line = running.plant.all("lines", Line)["bus"]
    async with no_stall():
        for flood in FLOODS:
            total, sent = line.bytes_received + len(flood), line.bytes_sent
            if before():
                await eventually(lambda sent=sent: line.bytes_sent > sent)
            writer.write(flood)
            await eventually(lambda total=total: line.bytes_received >= total)


@pytest.mark.parametrize("protocol", [*SERIAL, "modbus-tcp", "xgt-fenet"])
async def test_a_flood_to_a_server(gateway, protocol):
    port, keys = free_port(), "unit = 1" * (protocol == "xgt-fenet")
    running = await gateway(MEMORY + ls.server(protocol, port, keys))
    async with no_stall():
        for flood in FLOODS:
            client = await running.client(port)
            client.writer.write(flood)
            client.writer.write_eof()
            with contextlib.suppress(ConnectionError):
                await client.reader.read()
    assert await (await running.client()).words(1, 0) == [0]


@pytest.mark.parametrize("protocol", SERIAL)
async def test_a_flood_to_a_slave(gateway, far_end, protocol):
    server = f'[servers.panel]\nprotocol = "{protocol}"\nline = "bus"\n'
    running = await gateway(f'[lines.bus]\nport = "{far_end[0]}"\n{MEMORY}{server}')
    await flood_line(running, await far_end[1]())
    assert await (await running.client()).words(1, 0) == [0]


@pytest.mark.parametrize("protocol", [*SERIAL, "modbus-tcp", "xgt-fenet", "slosyn"])
async def test_a_flood_in_place_of_a_reply(gateway, far_end, protocol):
    line = f'[lines.bus]\nport = "{far_end[0]}"\ntimeout_ms = 50\nguard_ms = 0\nretries = 0\n'
    running = await gateway(line + ls.device(protocol, ls.MAP + "offline_after = 0"))
    client = await running.client()
    await flood_line(running, await far_end[1](), lambda: client.send(1, modbus.read(0)))
    for _ in FLOODS:
        assert (await client.reply())[0] == 0x83
