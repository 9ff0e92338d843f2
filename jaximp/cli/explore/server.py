"""The page's web server. It listens on the loopback address, and reads and writes no user's
file."""

import contextlib
import importlib.resources
import logging
import os
import signal
import socket
import threading
from collections.abc import Callable
from typing import Any

import flask
from werkzeug.exceptions import HTTPException
from werkzeug.serving import make_server

from ...errors import BadInput
from ...parallel.progress import progress
from ..processes import worker
from ..report import failure, strict
from .limits import FindLimits, limits_of
from .views import Explorer

HOST = "127.0.0.1"
_MOST_BYTES = 200_000
# Plotly sets styles on its elements, and the page downloads blobs.
_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "frame-ancestors 'none'"
)


def make_app(explorer: Explorer, find_limits: FindLimits) -> flask.Flask:
    app = flask.Flask(__name__)
    # Another site that points its own name at this address is refused. Its pages cannot post JSON
    # here either, since the browser would first ask, and get no leave.
    app.config.update(TRUSTED_HOSTS=[HOST, "localhost"], MAX_CONTENT_LENGTH=_MOST_BYTES)
    # Warnings are collected through a global, so one answer is worked out at a time.
    lock = threading.Lock()
    plotly = importlib.resources.files("plotly") / "package_data" / "plotly.min.js"

    def posted(answer: Callable[..., Any]) -> Any:
        with lock:
            return answer(explorer.read(flask.request.get_json()))

    routes: dict[str, Callable[[], Any]] = {
        "GET /": lambda: app.send_static_file("index.html"),
        "GET /plotly.js": lambda: flask.send_file(str(plotly), "text/javascript"),
        "GET /model": lambda: strict(explorer.description()),
        "POST /view": lambda: strict(posted(explorer.view)),
        "POST /limits": lambda: strict(find_limits(*posted(explorer.limits_question))),
        "POST /model.toml": lambda: flask.Response(posted(explorer.file), mimetype="text/plain"),
        "POST /figure.png": lambda: flask.Response(posted(explorer.figure), mimetype="image/png"),
    }
    for route, answer in routes.items():
        method, path = route.split()
        app.add_url_rule(path, path, answer, methods=[method])
    app.register_error_handler(Exception, _refusal)
    app.after_request(_with_policy)
    return app


def _refusal(error: Exception) -> tuple[dict[str, str], int]:
    if isinstance(error, HTTPException):
        return {"error": error.name}, error.code or 500
    report = failure(error)
    return {"error": report.message}, 400 if report.status == "bad_input" else 500


def _with_policy(response: flask.Response) -> flask.Response:
    response.headers.update({"Content-Security-Policy": _POLICY, "Cache-Control": "no-cache"})
    response.headers["X-Content-Type-Options"] = "nosniff"
    return response


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise BadInput(f"--port {port}: {cause}. Choose another, or leave it out.") from None


def serve(prepare: Callable[[], Explorer], port: int) -> None:
    """Until Ctrl-C. The port is taken first, so that one in use is refused at once."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with _listen(port) as listener, worker(limits_of) as find_limits:
        with progress("Compiling the model", None):
            app = make_app(prepare(), find_limits)
        server = make_server(HOST, port, app, threaded=True, fd=listener.fileno())
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with contextlib.suppress(KeyboardInterrupt):
            print(f"Open http://{HOST}:{listener.getsockname()[1]}/ . Ctrl-C stops it.", flush=True)
            server.serve_forever()
