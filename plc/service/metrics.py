"""A service's totals over HTTP, in Prometheus's text format, and its health in a word."""

import threading
from collections.abc import Callable
from typing import Any, Self

from plc.service.http import Handler, HttpServer
from plc.service.ledger import Record
from transports.endpoint import split_host_port

_MAX_CLIENTS, _CLIENT_TIMEOUT_S = 8, 3.0
# A packet that was given up may still come, so this one can fall.
_GAUGES = {"packets_lost": "plc_packets_lost"}
_STATES, _OUTCOMES = ("_active", "_watched"), ("_ended", "_refused")
_COUNTERS = {
    "jitter_buffer_delay": "plc_jitter_buffer_delay_seconds_total",
    "jitter_buffer_emitted_count": "plc_jitter_buffer_emitted_samples_total",
    "total_samples_received": "plc_samples_received_total",
}


def exposition(report: Record) -> str:
    """`report` counts a relay's streams or a proxy's calls, and has `totals` and `dropped`."""
    rows = [
        *((f"plc_{name}", report[name]) for name in report if name.endswith(_STATES)),
        *((f"plc_{name}_total", report[name]) for name in report if name.endswith(_OUTCOMES)),
        *(
            ((_GAUGES | _COUNTERS).get(name, f"plc_{name}_total"), value)
            for name, value in report["totals"].items()
        ),
    ]
    lines = [
        f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}\n{name} {value}"
        for name, value in rows
    ]
    for name in (name for name in ("dropped", "left_alone") if name in report):
        lines.append(f"# TYPE plc_{name}_total counter")
        lines += [f'plc_{name}_total{{reason="{why}"}} {n}' for why, n in report[name].items()]
    return "\n".join(lines) + "\n"


class _Handler(Handler):
    timeout = _CLIENT_TIMEOUT_S
    server: "Metrics"

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            self.reply(200, exposition(self.server.report), "text/plain; version=0.0.4")
        elif path == "/health":
            health = self.server.health()
            self.reply(200 if health == "ok" else 503, f"{health}\n")
        else:
            self.send_error(404, "try /metrics or /health")


class Metrics(HttpServer):
    """Serves `report`, which its owner replaces from time to time, and `health`."""

    def __init__(self, where: str, report: Record, health: Callable[[], str]) -> None:
        self.report, self.health = report, health
        self._places = threading.BoundedSemaphore(_MAX_CLIENTS)
        super().__init__(*split_host_port(where), _Handler, f"--metrics {where}")
        self.url += "metrics"

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.2,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()
