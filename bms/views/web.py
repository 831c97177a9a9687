"""The dashboard's web server: read-only, on loopback, and with nothing that can command the daemon."""

import json
import re
import socket
import sys
from dataclasses import asdict
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple
from urllib.parse import parse_qs

from bms.errors import InputError, RefusedError
from bms.files.text import printable
from bms.report import page as report
from bms.views import metrics
from bms.views.feed import Feed
from bms.views.history import MAX_SPAN_S, History
from bms.views.overview import overview
from bms.views.past_runs import PastRuns

ADDRESS = "127.0.0.1"

# Any port, since an SSH tunnel may use another. Any other name may be a web page that has pointed its own at us.
_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
)
_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_HTML, _SCRIPT = "text/html; charset=utf-8", "text/javascript; charset=utf-8"
_ASSETS = {
    "/": ("bms.views", "static/dashboard.html", _HTML),
    "/dashboard.css": ("bms.views", "static/dashboard.css", "text/css; charset=utf-8"),
    "/dashboard.js": ("bms.views", "static/dashboard.js", _SCRIPT),
    "/charts.js": ("bms.views", "static/charts.js", _SCRIPT),
    "/chart-library.js": ("chartkick", "django/static/chartkick/Chart.bundle.js", _SCRIPT),
}
_SPANS_S = {"10min": 600, "1h": 3600, "24h": MAX_SPAN_S}


class _Reply(NamedTuple):
    body: bytes
    kind: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK
    policy: str = _POLICY


def _refusal(status: HTTPStatus, why: str) -> _Reply:
    return _Reply(f"{printable(why)}\n".encode(), status=status)


def _json(content: object) -> _Reply:
    return _Reply(json.dumps(content, separators=(",", ":")).encode(), "application/json")


class Dashboard(ThreadingTCPServer):
    """The server, which listens as soon as it is made. Port 0 takes any free one."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 64

    def __init__(self, port: int, feed: Feed, history: History, runs: PastRuns) -> None:
        self._feed, self._history, self._runs = feed, history, runs
        try:
            self._assets = {
                path: _Reply(files(package).joinpath(name).read_bytes(), kind)
                for path, (package, name, kind) in _ASSETS.items()
            }
        except OSError as error:
            raise RefusedError(f"{error.filename} is missing; install the dashboard extra again") from error
        try:
            super().__init__((ADDRESS, port), _Handler)
        except OSError as error:
            raise RefusedError(f"cannot listen on port {port}: {error.strerror}; choose another with --port") from error

    @property
    def url(self) -> str:
        """Where the page is."""
        return f"http://{ADDRESS}:{self.server_address[1]}/"

    def answer(self, target: str) -> _Reply:
        """The reply to a GET."""
        path, _, query = target.partition("?")
        asked = {key: values[0] for key, values in parse_qs(query).items()}
        if path == "/metrics":
            return _Reply(metrics.exposition(self._feed.snapshot()), metrics.CONTENT_TYPE)
        if path == "/api/now":
            return _json(self._now(asked.get("span", "")))
        if path == "/api/runs":
            charge = (self._feed.snapshot().status or {}).get("charge") or {}
            return _json(self._runs.listing(charge.get("run")))
        if path == "/api/health":
            last = self._feed.snapshot().last
            return _json(self._runs.health(last["pack"]["name"] if last else None)._asdict())
        if path == "/report":
            return self._report(asked.get("run", ""))
        return self._assets.get(path) or _refusal(HTTPStatus.NOT_FOUND, "There is no such page.")

    def handle_error(self, request: socket.socket | tuple[bytes, socket.socket], client_address: Any) -> None:
        """Report an error, unless it is only a browser that has hung up."""
        if not isinstance(sys.exception(), ConnectionError | TimeoutError):
            super().handle_error(request, client_address)

    def _now(self, span: str) -> dict[str, object]:
        snapshot = self._feed.snapshot()
        charge_s = 0.0 if snapshot.charge_start_s is None else (snapshot.now_s - snapshot.charge_start_s) * 1.02
        span_s = _SPANS_S.get(span) or min(max(charge_s, _SPANS_S["10min"]), MAX_SPAN_S)
        return {**asdict(overview(snapshot)), "span_s": span_s, "history": self._history.recent(snapshot.now_s, span_s)}

    def _report(self, name: str) -> _Reply:
        try:
            page = self._runs.report(name)
        except InputError as error:
            return _refusal(HTTPStatus.UNPROCESSABLE_ENTITY, f"No report can be made: {error}")
        if page is None:
            return _refusal(HTTPStatus.NOT_FOUND, "There is no such run.")
        return _Reply(page, _HTML, policy=report.POLICY)


class _Handler(BaseHTTPRequestHandler):
    """Answers GET and HEAD. The base class refuses any other method."""

    server: Dashboard
    timeout = 10.0

    def do_GET(self) -> None:
        hosts = self.headers.get_all("Host") or []
        if len(hosts) == 1 and _HOST.fullmatch(hosts[0]):
            reply = self.server.answer(self.path)
        else:
            reply = _refusal(HTTPStatus.FORBIDDEN, "Open this page as localhost or 127.0.0.1, through SSH from afar.")
        self.send_response(reply.status)
        own = {
            "Content-Type": reply.kind,
            "Content-Length": str(len(reply.body)),
            "Content-Security-Policy": f"{reply.policy}; frame-ancestors 'none'",
        }
        for name, value in (own | _HEADERS).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(reply.body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, since the page makes a request every second."""
