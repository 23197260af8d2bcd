"""A client of the HTTP API."""

import contextlib
import json

import aiohttp

from tests.support.programs import free_port

TOKEN = "c0ffee-0123456789abcdef"


class Site:
    """`table` gives the `[web]` table that the other methods then talk to."""

    def __init__(self, folder, session):
        self.port, self.session, self.headers = free_port(), session, {}
        self.url = f"http://127.0.0.1:{self.port}"
        self._token_file = folder / "web-token"

    def table(self, token=False, writes="off", extra=""):
        if token or writes != "off":
            self._token_file.write_text(f"{TOKEN}\n")
            self.headers = {"Authorization": f"Bearer {TOKEN}"}
            extra += f'\ntoken = {{ file = "{self._token_file}" }}'
        return f'[web]\nlisten = {self.port}\nwrites = "{writes}"\n{extra}\n'

    async def request(self, path, body=None, headers=None, **options):
        """The status, and the body as JSON or text. With a body it is a POST."""
        headers = self.headers if headers is None else headers
        method = "GET" if body is None and "data" not in options else "POST"
        call = self.session.request(method, self.url + path, json=body, headers=headers, **options)
        async with call as response:
            text = await response.text()
        if response.content_type != "application/json":
            return response.status, text
        return response.status, json.loads(text, parse_constant=int)  # NaN is no JSON

    async def ask(self, path, body=None):
        status, reply = await self.request(path, body)
        assert status == 200, reply
        return reply

    @contextlib.asynccontextmanager
    async def frames(self, query=""):
        """Gives a function that awaits the stream's next object."""
        async with self.session.get(f"{self.url}/api/frames?{query}", headers=self.headers) as got:
            assert got.status == 200

            async def take():
                while (line := await got.content.readline()) == b"\n":
                    pass
                return json.loads(line) if line else None

            yield take
            got.close()


@contextlib.asynccontextmanager
async def open_site(folder):
    async with aiohttp.ClientSession() as session:
        yield Site(folder, session)
