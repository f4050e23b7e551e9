"""The dashboard's web server. The page asks for each frame, so a slow browser simply gets fewer frames."""

import asyncio
import hashlib
import hmac
import ipaddress
import json
import logging
import socket
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any
from urllib.parse import urlsplit

from tornado.httpserver import HTTPServer
from tornado.web import Application, HTTPError, RequestHandler

from hil.clients.remote import Remote
from hil.clients.subscriber import Listener
from hil.errors import HilError, InputError
from hil.link.transport.endpoints import check_endpoint
from hil.link.transport.keys import ClientAuth, PathLike
from hil.telemetry.payloads import as_json
from hil.web.charts import asset, bokeh_script
from hil.web.live_charts import channel_figures, live_charts
from hil.web.watch import Watch

_POLL_S = 0.02
_LARGEST_REQUEST = 1 << 20
# Bokeh sets styles inline. No other page may embed this page in a frame, where it could steal a click.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'"


class _Handler(RequestHandler):
    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-cache")

    def prepare(self) -> None:
        """Check that the request is allowed, before it is handled.

        If the dashboard has a token, every request except /health must give the token. If it has no token, the
        request's host name must be localhost, an IP address or the name given as --host.

        The reason is DNS rebinding: a hostile site could point its own name at this address, and the browser would then
        let that site use the dashboard. Such a site does not know the token, so with a token any host name is safe.
        """
        name = self.request.host_name.strip("[]")
        if token := self.settings["token"]:
            if self.request.path != "/health":
                self._admit(token)
        elif name not in ("localhost", self.settings["host"].lower()):
            try:
                ipaddress.ip_address(name)
            except ValueError:
                raise HTTPError(403, reason="Use an IP address, localhost or the name given as --host") from None

    def _admit(self, token: str) -> None:
        """Reply with status 401 unless the request has the token.

        If the token is in the page's URL, set a cookie and redirect the browser, so that the address bar hides the
        token.
        """
        digest = _digest(token)
        cookie = f"hil-{digest[:8]}"  # a browser shares a host's cookies among its ports
        linked = self.get_query_argument("token", "", strip=False)
        given = linked or self.request.headers.get("Authorization", "").removeprefix("Bearer ")
        offered = _digest(given) if given else self.get_cookie(cookie, "")
        if not hmac.compare_digest(offered.encode(), digest.encode()):
            self.set_status(401)
            self.set_header("Content-Type", "text/plain")
            self.finish("This dashboard needs its token. Open /?token=TOKEN\n")
        elif linked and self.request.path == "/":
            self.set_cookie(cookie, digest, httponly=True, samesite="Lax")
            self.redirect("/")

    def reply(self, payload: Any, status: int = 200) -> None:
        self.set_status(status)
        self.set_header("Content-Type", "application/json")
        self.write(as_json(payload))


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="surrogateescape")).hexdigest()


class _Asset(_Handler):
    def initialize(self, kind: str, text: str) -> None:
        self._kind = kind
        self._text = text

    def get(self) -> None:
        self.set_header("Content-Type", f"{self._kind}; charset=utf-8")
        self.write(self._text)


class _Frame(_Handler):
    def get(self) -> None:
        with suppress(ValueError):
            if (window := float(self.get_argument("window", "2"))) > 0:
                return self.reply(self.settings["frame"](window))
        self.reply({"error": "the window must be a positive number of seconds"}, 400)


class _Channels(_Handler):
    def get(self) -> None:
        channels = self.settings["watch"].channels
        self.reply({"channels": channels, "figures": channel_figures(channels)})


class _Command(_Handler):
    async def post(self) -> None:
        headers = self.request.headers
        # A browser names the origin of every POST. It also asks permission before it sends JSON to another origin,
        # and this server never gives that permission.
        ours = "Origin" not in headers or urlsplit(headers["Origin"]).netloc.lower() == self.request.host.lower()
        if not (ours and headers.get("Content-Type", "").partition(";")[0] == "application/json"):
            return self.reply({"error": "commands are taken only as JSON, from the dashboard's own page"}, 403)
        try:
            self.reply(await asyncio.to_thread(_send, self.settings["remote"], self.request.body))
        except HilError as error:
            self.reply({"error": str(error)}, 400 if isinstance(error, InputError) else 409)


def _send(remote: Remote | None, body: bytes) -> Any:
    if remote is None:
        raise HilError("this plant takes no commands from the dashboard, which has no command endpoint for it")
    try:
        request = json.loads(body)
        name = request.pop("command")
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        raise InputError('a command must be one JSON object, as in {"command": "tap"}') from None
    return remote.send(name, **request)


def serve_dashboard(
    listening: socket.socket,
    host: str,
    telemetry: str,
    commands: str | None,
    stop: threading.Event,
    ready: Callable[[], None] = lambda: None,
    token: str | None = None,
    key: PathLike | None = None,
    server_key: PathLike | None = None,
) -> None:
    """Serve the dashboard on the socket `listening` until `stop` is set.

    `telemetry` and `commands` are the plant's endpoints. `ready` is called once the server accepts requests.
    """
    if commands:
        check_endpoint(commands, binding=False)
    for name in ("tornado.access", "tornado.general"):
        logging.getLogger(name).setLevel(logging.ERROR)
    assets = {
        "/": ("text/html", asset("dashboard.html")),
        "/page.css": ("text/css", asset("page.css")),
        **{f"/{name}": ("text/javascript", asset(name)) for name in ("dashboard.js", "controls.js", "scopes.js")},
        "/bokeh.js": ("text/javascript", bokeh_script()),
        "/charts.json": ("application/json", json.dumps(live_charts())),
        "/health": ("text/plain", "ok\n"),
    }
    routes: list[Any] = [(path, _Asset, {"kind": kind, "text": text}) for path, (kind, text) in assets.items()]
    routes += [("/frame", _Frame), ("/channels.json", _Channels), ("/command", _Command)]
    watch = Watch(time.monotonic)
    remote = Remote(commands, timeout=30, key=key, server_key=server_key) if commands else None

    async def run(listener: Listener) -> None:
        def frame(window: float) -> Any:
            return {**watch.frame(window), "endpoint": telemetry, "lost": listener.dropped}

        application = Application(routes, host=host, token=token, watch=watch, frame=frame, remote=remote)
        server = HTTPServer(application, max_body_size=_LARGEST_REQUEST)
        listening.setblocking(False)
        server.add_socket(listening)
        ready()
        while not stop.is_set():
            until = time.monotonic() + 5 * _POLL_S
            while time.monotonic() < until and (message := listener.receive(0)):
                watch.take(*message)
            await asyncio.sleep(_POLL_S)
        server.stop()
        await server.close_all_connections()

    with closing(Listener(telemetry, ClientAuth.read(key, server_key))) as listener:
        asyncio.run(run(listener))
