"""The lab's HTTP server, which answers its own page on this machine and nobody else."""

import json
import math
import secrets
import threading
import time
from collections.abc import Callable
from typing import Any

from plc.demo.lab import Tab
from plc.service.http import Handler, HttpServer
from transports.endpoint import LOOPBACK
from transports.errors import TransportError

MAX_UPLOAD_BYTES, _MAX_REQUEST_BYTES = 64_000_000, 200_000
_MAX_TABS = 4  # each holds a connection, and a browser allows six
_BEAT_S, _RELOAD_S = 0.25, 3.0  # a closed tab is noticed, and then may come back


class Server(HttpServer):
    """The page, and a `Tab` for each one that is open. One thread at a time holds `turn`."""

    timeout = _BEAT_S

    def __init__(self, port: int, page: str, new_tab: Callable[[], Tab]) -> None:
        super().__init__(LOOPBACK, port, _Handler, f"--port {port}")
        self.page, self.new_tab, self.turn = page, new_tab, threading.Lock()
        self.tabs: dict[str, Tab] = {}
        self.last_seen_s = math.inf

    def serve(self) -> None:
        """Until the last tab has closed."""
        try:
            while self.tabs or time.monotonic() < self.last_seen_s + _RELOAD_S:
                self.handle_request()
        finally:
            self.turn.acquire()  # for good, as the caller is about to close the tabs' sockets


class _Handler(Handler):
    timeout = 10
    server: Server

    def do_GET(self) -> None:
        if not self._is_local():
            self.reply(403, f"open {self.server.url}")
        elif self.path.partition("?")[0] == "/":
            self.reply(200, self.server.page, "text/html")
        else:
            self.reply(404, "the lab is at /")

    def do_POST(self) -> None:
        action, _, name = self.path[1:].partition("/")
        length = self.headers.get("Content-Length", "0")
        limit = MAX_UPLOAD_BYTES if action == "file" else _MAX_REQUEST_BYTES
        if not (self._is_local() and self.headers["Origin"] == f"http://{self.headers['Host']}"):
            self.reply(403, "the lab answers only its own page")
        elif not (length.isdecimal() and int(length) <= limit):
            self.reply(413, f"send at most {limit / 1e6:g} MB")
        elif action == "stay":
            self._stay()
        elif tab := self.server.tabs.get(name):
            self._act(tab, action, self.rfile.read(int(length)))
        else:
            self.reply(404, "this tab's stream has ended; reload the page")

    def _act(self, tab: Tab, action: str, body: bytes) -> None:
        actions: dict[str, Callable[[], Any]] = {
            "clip": tab.open_clip,
            "file": lambda: tab.open_file(body),
            "microphone": tab.open_microphone,
            "play": lambda: tab.play(json.loads(body)),
        }
        try:
            with self.server.turn:
                answer = json.dumps(actions[action]())
        except (ValueError, TransportError, OSError) as error:
            self.reply(400, str(error))
        except (KeyError, TypeError) as error:
            self.reply(400, f"the request is not one of the page's: {error}")
        else:
            self.reply(200, answer, "application/json")

    def _stay(self) -> None:
        """Name a new tab, and keep it for as long as this connection lasts."""
        server, name = self.server, secrets.token_hex(8)
        with server.turn:
            if len(server.tabs) >= _MAX_TABS:
                self.reply(503, f"The lab is open in {_MAX_TABS} tabs. Close one, and reload.")
                return
            server.tabs[name] = server.new_tab()
        try:
            self.reply(200, "", tab=name)
            while True:
                self.wfile.write(b" ")
                time.sleep(_BEAT_S)
        finally:
            server.last_seen_s = time.monotonic()
            del server.tabs[name]

    def _is_local(self) -> bool:
        """Another site's name may point at this address too."""
        return self.headers.get("Host", "").partition(":")[0] in (LOOPBACK, "localhost")
