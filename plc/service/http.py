"""What the HTTP servers of `--metrics` and of the lab have in common."""

from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from transports.endpoint import cannot_listen, join_host_port, resolve


class Handler(BaseHTTPRequestHandler):
    def reply(self, status: int, text: str, kind: str = "text/plain", **headers: str) -> None:
        """With no `text`, the body lasts until the connection is closed."""
        body = text.encode(errors="replace")
        headers |= {"Content-Type": f"{kind}; charset=utf-8", "X-Content-Type-Options": "nosniff"}
        headers["X-Frame-Options"] = "DENY"
        if body:
            headers["Content-Length"] = str(len(body))
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Standard error belongs to the command."""


class HttpServer(ThreadingTCPServer):
    """Listens at `host` and `port`, which the user has given as `flag`."""

    allow_reuse_address = daemon_threads = True

    def __init__(self, host: str, port: int, handler: type[Handler], flag: str) -> None:
        self.address_family, address = resolve(host, port)
        try:
            super().__init__(address, handler)
        except OSError as error:
            raise cannot_listen(flag, error.errno, error.strerror) from None
        self.url = f"http://{join_host_port(*self.socket.getsockname()[:2])}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no event."""
