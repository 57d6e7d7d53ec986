"""`fetch` against a server on the loopback interface. No test uses a publisher's address."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tsjax.cli.fetch import fetch
from tsjax.data import download
from tsjax.errors import InputError

YIELDS = b'"Time Period","RIFLGFCY10_N.B"\r\n2021-03-15,1.5\r\n2021-03-16,ND\r\n2021-03-17,1.6\r\n'


def answer(body=YIELDS, status=200, length=None):
    def send(handler):
        handler.send_response(status)
        handler.send_header("Content-Length", str(length or len(body)))
        handler.end_headers()
        handler.wfile.write(body)

    return send


def stall(handler):
    handler.server.finished.wait(30)


def trickle(handler):
    answer(b"", length=10_000)(handler)
    with contextlib.suppress(ConnectionError):  # the client is meant to hang up
        for _ in range(1000):
            handler.wfile.write(b"1")
            if handler.server.finished.wait(0.02):
                return


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.answers.pop(0)(self)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    """Gives its `answers` in turn, as the source of both data sets."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.answers, server.finished = [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setattr(download, "URLS", dict.fromkeys(download.URLS, server.url))
        monkeypatch.setattr(download, "_FIRST_PAUSE_SECONDS", 0.001)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.finished.set()
        server.shutdown()


@pytest.mark.parametrize("name", ["h15", "gsw"])
def test_the_file_is_saved_unchanged(run, server, tmp_path, name):
    server.answers = [answer()]
    status, _, err = run("fetch", name, "--out", tmp_path / "out.csv")
    assert status == 0 and (tmp_path / "out.csv").read_bytes() == YIELDS
    assert "2 dates from 2021-03-15 to 2021-03-17" in err


def test_passing_failures_are_tried_again(server, tmp_path):
    server.answers = [answer(status=503), answer(YIELDS[:50], length=99), lambda _: None, answer()]
    fetch("h15", tmp_path / "out.csv", url=server.url, retries=3)
    assert (tmp_path / "out.csv").read_bytes() == YIELDS


@pytest.mark.parametrize(
    ("answers", "timeout", "message"),
    [
        ([answer(status=404)], 30, "HTTP status 404"),
        ([answer(status=503)] * 2, 30, "HTTP status 503"),
        ([answer(YIELDS[:50], length=99)] * 2, 30, "cut short"),
        ([answer(b"\n<!DOCTYPE html><html>Try later</html>")], 30, "nothing was saved.*web page"),
        ([answer(b"Service unavailable")], 30, "nothing was saved"),
        ([answer(b"")], 30, "empty"),
        ([answer(length=10**12)], 30, "past the limit"),
        ([stall] * 2, 0.2, "timed out"),
        ([trickle] * 2, 0.2, "timed out"),
    ],
)
def test_failures_leave_the_old_file(server, tmp_path, answers, timeout, message):
    server.answers = list(answers)
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(InputError, match=message):
        fetch("h15", tmp_path / "out.csv", url=server.url, retries=1, timeout=timeout)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_bad_options_are_refused_before_any_request(server, tmp_path):
    for options, message in [
        ({"url": "yields.csv"}, "not a web address"),
        ({"timeout": 0}, "--timeout"),
        ({"retries": -1}, "--retries"),
        ({"out": tmp_path}, "is a folder"),
    ]:
        with pytest.raises(InputError, match=message):
            fetch("h15", **{"out": tmp_path / "out.csv", "url": server.url} | options)
