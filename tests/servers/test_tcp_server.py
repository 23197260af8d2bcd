import asyncio
import os
import socket

import pytest

from tests.support.modbus import Bus, ascii_frame, initial, mbap, read, registers, rtu, write_many
from tests.support.programs import free_port
from tests.support.waiting import eventually

MEMORY = '[devices.image]\nprotocol = "memory"\nunit = 100\n'
BRIDGE = 'default_line = "bus"'
R, A = read(0, 2), registers(initial(1, 0, 2))


def clients_of(running):
    return running.plant.all("servers", object)["scada"].status()["clients"]


async def test_a_request_cut_at_any_offset_is_one_request(gateway, wire):
    bus = wire(Bus())
    client = await (await gateway(bus.line(), BRIDGE)).client()
    request = mbap(7, 1, R)
    for cut in range(1, len(request)):
        client.writer.write(request[:cut])
        await asyncio.sleep(0.01)
        client.writer.write(request[cut:])
        assert await client.receive() == (7, 1, A)
    assert bus.frames == [rtu(1, R)] * 11


async def test_pipelined_requests_keep_their_numbers(gateway, wire):
    client = await (await gateway(wire(Bus()).line(), BRIDGE)).client()
    numbers = list(enumerate([0x00FF, 0x0100, 0xFFFF, 0]))
    client.writer.write(b"".join(mbap(number, 1, read(i)) for i, number in numbers))
    want = [(number, 1, registers(initial(1, i))) for i, number in numbers]
    assert [await client.receive() for _ in numbers] == want


async def test_nothing_partial_reaches_the_line(gateway, wire):
    bus = wire(Bus())
    running = await gateway(bus.line(), BRIDGE)
    short, long, alien, good = [await running.client() for _ in range(4)]
    short.writer.write(b"\0\1\0\0\0\x05\x01" + R)
    long.writer.write(b"\0\1\0\0\0\x09\x01" + R)
    alien.writer.write(b"GET / HTTP/1.1\r\n\r\n")
    assert await short.reply() == b"\x83\x03"
    assert await good.ask(1, R) == A
    assert [await client.is_closed() for client in (alien, short, long)] == [True] * 3
    assert bus.frames == [rtu(1, R)]


async def test_idle_connections_free_their_places(gateway):
    running = await gateway(MEMORY, "max_clients = 2\nidle_timeout_ms = 1000")
    first, second, third = [await running.client() for _ in range(3)]
    assert await third.is_closed()
    assert len(clients_of(running)) == 2
    assert await first.is_closed() and await second.is_closed()
    assert await (await running.client()).words(100, 0) == [0]


async def test_the_longest_idle_can_be_evicted(gateway):
    running = await gateway(MEMORY, 'max_clients = 2\nwhen_full = "evict"')
    first, second = await running.client(), await running.client()
    await second.words(100, 0)
    await first.words(100, 0)
    assert await (await running.client()).words(100, 0) == [0]
    assert await second.is_closed()
    assert await first.words(100, 0) == [0]


async def test_connections_have_keepalive(gateway):
    running = await gateway(MEMORY)
    await (await running.client()).words(100, 0)
    [client] = running.plant.all("servers", object)["scada"]._side.clients
    connection = client.transport.get_extra_info("socket")
    assert connection.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


async def test_a_connection_for_each_poll_leaks_nothing(gateway):
    running = await gateway(MEMORY)
    resident = await running.client()  # with its first stream, libuv opens a spare descriptor
    await resident.words(100, 0)
    before = len(os.listdir("/proc/self/fd"))
    for _ in range(2000):
        client = await running.client()
        assert await client.words(100, 0) == [0]
        client.writer.close()
    await eventually(lambda: len(os.listdir("/proc/self/fd")) <= before)
    assert len(clients_of(running)) == 1


async def test_a_client_that_does_not_read_is_held_back_and_loses_nothing(gateway):
    running = await gateway(MEMORY)
    greedy, other, count = await running.client(), await running.client(), 60_000
    greedy.writer.write(mbap(1, 100, read(0, 125)) * count)
    await other.words(100, 0)
    server = running.plant.all("servers", object)["scada"]._side
    [held] = await eventually(lambda: [client for client in server.clients if client._blocked])
    assert await other.words(100, 0) == [0]
    assert held.transport.get_write_buffer_size() < 100_000
    reply = mbap(1, 100, registers([0] * 125))
    assert await greedy.reader.readexactly(count * len(reply)) == reply * count


@pytest.mark.parametrize(
    ("protocol", "frame"), [("modbus-rtu", rtu), ("modbus-ascii", ascii_frame)]
)
async def test_serial_framings_over_tcp(gateway, protocol, frame):
    port = free_port()
    running = await gateway(f'{MEMORY}[servers.s]\nprotocol = "{protocol}"\nlisten = ":{port}"')
    client = await running.client(port)
    steps = [(100, write_many(0, [5, 6])), (100, R), (9, R), (100, b"\x41\x01")]
    client.writer.write(b"".join(frame(*step) for step in steps))
    replies = [
        (100, read(0, 2, 16)),
        (100, registers([5, 6])),
        (9, b"\x83\x0a"),
        (100, b"\xc1\x01"),
    ]
    want = b"".join(frame(*reply) for reply in replies)
    assert await client.reader.readexactly(len(want)) == want


async def test_ipv6(gateway):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("no IPv6 loopback here")
    port = free_port()
    server = f'[servers.six]\nprotocol = "modbus-tcp"\nlisten = "[::1]:{port}"\nallow = ["::1"]'
    client = await (await gateway(MEMORY + server)).client(port, "::1")
    assert await client.words(100, 0) == [0]


async def rtu_over_tcp(gateway, bus):
    port = free_port()
    server = f'[servers.s]\nprotocol = "modbus-rtu"\nlisten = {port}\n{BRIDGE}\n'
    return await (await gateway(bus.line() + MEMORY + server)).client(port)


async def test_replies_without_numbers_keep_their_order(gateway, wire):
    client = await rtu_over_tcp(gateway, wire(Bus()))
    client.writer.write((rtu(1, R) + rtu(100, R)) * 50)
    assert await client.reader.readexactly(900) == (rtu(1, A) + rtu(100, registers([0, 0]))) * 50


async def test_a_master_behind_a_serial_server_never_gets_an_older_reply(gateway, wire):
    bus = wire()
    client = await rtu_over_tcp(gateway, bus)
    client.writer.write(rtu(1, read(100, 2)))
    first = await bus.next_frame()
    await asyncio.sleep(0.05)  # the master's timeout
    client.writer.write(rtu(100, R))
    assert await client.reader.readexactly(9) == rtu(100, registers([0, 0]))
    bus.device = Bus()
    bus.write(bus.device(first))
    client.writer.write(rtu(1, R)[:3])
    await asyncio.sleep(0.25)  # as after a retransmission
    client.writer.write(rtu(1, R)[3:])
    assert await client.reader.readexactly(9) == rtu(1, A)


@pytest.mark.parametrize(("heard", "answered"), [(b"\x01\x03\x00", False), (b"\0", True)])
async def test_the_beginning_of_a_request_ends_the_last_but_a_zero_does_not(
    gateway, wire, heard, answered
):
    bus = wire()
    client = await rtu_over_tcp(gateway, bus)
    client.writer.write(rtu(1, R))
    first = await bus.next_frame()
    await asyncio.sleep(0.05)  # the master's timeout
    client.writer.write(heard)
    await asyncio.sleep(0.05)
    bus.write(Bus()(first))
    await asyncio.sleep(0.2)
    client.writer.write(rtu(100, R))
    wanted = rtu(1, A) if answered else rtu(100, registers([0, 0]))
    assert await client.reader.readexactly(9) == wanted


async def test_a_client_that_half_closes_gets_the_answer_that_is_under_way(gateway, wire):
    bus = wire()
    client = await (await gateway(bus.line(), BRIDGE)).client()
    client.send(1, R)
    request = await bus.next_frame()
    client.writer.write_eof()
    bus.write(Bus()(request))
    assert await client.reply() == A
    assert await client.is_closed()
