"""A folder served over HTTP on loopback: it counts requests and bytes, and can be slow or unreliable."""

import contextlib
import re
import threading
import time
from collections import Counter, defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import psutil

_PIECE = 2**20


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, folder, rate):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.rate, self.url = Path(folder), rate, f"http://127.0.0.1:{self.server_port}"
        self.requests, self.lock = Counter(), threading.Lock()
        self.sent, self.ranges = Counter(), True
        self.status = lambda path, count: 200
        self._free_at = defaultdict(float)

    def process_of(self, port):
        """The process at the other end of a connection: this one or one that it started."""
        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if any(connection.laddr.port == port for connection in process.net_connections("tcp4")):
                    return process.pid
        return 0

    def wait_for_line(self, process, nbytes):
        """Each process has one line of `rate` bytes a second, which all its connections share."""
        with self.lock:
            now = time.monotonic()
            self._free_at[process] = until = max(self._free_at[process], now - 0.002) + nbytes / self.rate
        time.sleep(max(until - now, 0))

    def handle_error(self, request, client_address):
        """Clients hang up when their job fails."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self):
        super().setup()
        self.process = self.server.rate and self.server.process_of(self.client_address[1])

    def log_message(self, *args):
        pass

    def do_HEAD(self):
        self._answer(body=False)

    def do_GET(self):
        self._answer(body=True)

    def _answer(self, body):
        server, name = self.server, self.path.split("?")[0].lstrip("/")
        with server.lock:
            server.requests[name] += body
            status = server.status(name, server.requests.total())
        path = server.folder / name
        size = path.stat().st_size if status == 200 and path.is_file() else None
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "") * server.ranges)
        first, end = 0, size or 0
        if wanted and size:
            first = int(wanted[1]) if wanted[1] else max(size - int(wanted[2]), 0)
            end = min(int(wanted[2]) + 1, size) if wanted[1] and wanted[2] else size
        self.send_response((404 if status == 200 else status) if size is None else 206 if wanted else 200)
        self.send_header("Content-Length", str(end - first))
        self.send_header("Accept-Ranges", "bytes")
        if wanted and size:
            self.send_header("Content-Range", f"bytes {first}-{end - 1}/{size}")
        self.end_headers()
        if body and size:
            with server.lock:
                server.sent[name] += end - first
            with path.open("rb") as file:
                for offset in range(first, end, _PIECE):
                    count = min(_PIECE, end - offset)
                    if server.rate:
                        server.wait_for_line(self.process, count)
                    self.connection.sendfile(file, offset, count)


@contextlib.contextmanager
def serving(folder, rate=None):
    with Server(folder, rate) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class Fetches:
    """A file or folder of a server, and how much of its data is sent. Zarr's metadata does not count."""

    def __init__(self, server, name):
        self.server, self.name, self.path, self.url = server, name, server.folder / name, f"{server.url}/{name}"
        self.nbytes = sum(path.stat().st_size for path in self.files())

    def files(self):
        found = [self.path] if self.path.is_file() else sorted(self.path.rglob("*"))
        return [path for path in found if path.is_file() and path.name != "zarr.json" and path.name[0] != "."]

    def _sent(self):
        return sum(self.server.sent[str(path.relative_to(self.server.folder))] for path in self.files())

    @contextlib.contextmanager
    def counting(self):
        before, count = self._sent(), SimpleNamespace()
        yield count
        count.nbytes = self._sent() - before
        count.times = count.nbytes / self.nbytes

    @staticmethod
    @contextlib.contextmanager
    def counting_files():
        """All that this process reads from files, as Linux counts it."""
        before, count = psutil.Process().io_counters().read_chars, SimpleNamespace()
        yield count
        count.nbytes = psutil.Process().io_counters().read_chars - before
