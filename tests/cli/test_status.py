import asyncio
import json

import pytest

from tests.support.certificates import issue_certificates
from tests.support.commands import METER, Remote
from tests.support.modbus import read
from tests.support.programs import free_port


@pytest.fixture
async def remote(tmp_path):
    return Remote(tmp_path)


async def test_status_shows_the_parts_and_the_findings(gateway, wire, remote):
    running = await gateway(wire().line(timeout_ms=10) + METER + remote.table)
    assert "No findings." in (await remote("status")).stdout
    client = await running.client()
    for _ in range(3):
        await client.ask(1, read(0))
    text = (await remote("status")).stdout
    rows = [line.split() for line in text.splitlines()]
    assert ["meter", "modbus-rtu", "bus", "1", "1", "offline", "0", "3", "timeout"] in rows
    assert ["scada", "modbus-tcp", f"127.0.0.1:{running.port}"] in [row[:3] for row in rows]
    assert "silence on line bus, device meter\n  Cause: nothing comes back" in text
    whole = json.loads((await remote("status", "--json")).stdout)
    assert whole["devices"]["meter"]["state"] == "offline"


async def test_the_token_comes_from_a_file_or_the_environment(gateway, remote):
    await gateway(remote.table)
    result = await remote("status", SERIAL_GATEWAY_TOKEN=None)
    assert result.exit_code == 1 and "--token-file" in result.stderr
    result = await remote("status", "--token-file", remote.token_file, SERIAL_GATEWAY_TOKEN="old")
    assert result.exit_code == 0


async def test_https(gateway, remote, tmp_path):
    issue_certificates(tmp_path)
    tls = 'tls = { certificate = "server.pem", key = "server.key" }\n'
    await gateway(remote.table + tls + '[devices.image]\nprotocol = "memory"\n')
    secure = "--gateway", f"https://127.0.0.1:{remote.port}"
    trusted = *secure, "--ca-file", tmp_path / "ca.pem"
    assert "No findings." in (await remote("status", *trusted)).stdout
    assert (await remote("write", "image:40001", 7, *trusted)).exit_code == 0
    for options in secure, (*secure, "--ca-file", tmp_path / "stranger.pem"):
        result = await remote("write", "image:40001", 8, *options)
        assert result.exit_code == 1 and "certificate verify failed" in result.stderr
    result = await remote("read", "image:40001", "--json", *trusted)
    assert json.loads(result.stdout)["values"] == [7]
    assert "https://" in (await remote("status")).stderr


async def test_no_proxy_is_used(gateway, remote):
    await gateway(remote.table)
    proxy = f"http://127.0.0.1:{free_port()}"
    assert (await remote("status", http_proxy=proxy, no_proxy=None, NO_PROXY=None)).exit_code == 0


async def test_no_gateway(remote):
    result = await remote("status")
    assert (
        result.exit_code == 1 and f"no gateway answers at 127.0.0.1:{remote.port}" in result.stderr
    )
    assert (await remote("status", "--gateway", "nonsense")).exit_code == 2


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (b"", "no complete reply"),
        (b"\x1b[2J\r\n", "no complete reply"),
        (b"HTTP/1.0 200 OK\r\n\r\n<html>", "is not a gateway"),
        (b"HTTP/1.0 200 OK\r\n\r\n{}", "is not a gateway"),
    ],
)
async def test_some_other_server(remote, answer, message):
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(answer)
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", remote.port):
        result = await remote("status")
    assert result.exit_code == 1 and message in result.stderr and "\x1b" not in result.stderr
