"""`cat-gym serve` on loopback, in a thread of the test's own process."""

import contextlib
import shlex
import socket
import threading
from http.client import HTTPConnection
from json import dumps, loads
from pathlib import Path
from queue import Queue
from unittest import mock

import pytest

from cat_gym import ItemBank
from cat_gym.scripts.main import app

pytest.importorskip("fastapi", reason="the serve extra is not installed")

from cat_gym.live.serving import running

MARKUP = "<img src=x onerror=\"document.title='run'\"> & <b>bold</b>"
# One item of each kind, and of each way to answer.
QUIZ = ItemBank(
    [[1.0], [1.3], [1.2], [0.8], [0.9]],
    [[0.3], [-0.2], [1.0, 0.0, -1.0], [0.4, -0.6], [0.1]],
    link="logit",
    kinds=["binary", "binary", "graded", "partial-credit", "binary"],
    lower=[0.2, 0, 0, 0, 0],
    item_names=["dance", "sense", "worry", "essay", "sum"],
    texts=["Why do bees dance?", MARKUP, "I feel calm.", "", "What is 6 × 7?"],
    choices=[
        ["To keep warm", "To show where food is", "To rest"],
        [MARKUP, "No"],
        ["Never", "Seldom", "Often", "Always"],
        [],
        [],
    ],
    keys=["B", "A", "reverse", "", "42"],
    passage_texts=["A bee that has found flowers returns to the hive and dances.\n\nThe others follow her.", *[""] * 4],
    threshold=0.01,
)
IN_ORDER = "--agent serving:InOrder"


class InOrder:
    def __init__(self, task=None):
        pass

    def predict(self, observation, deterministic):
        return observation["action_mask"].argmax(axis=1), None


class Client:
    def __init__(self, port, folder):
        self.port, self.url = port, f"http://127.0.0.1:{port}"
        self.owner = {"Authorization": f"Bearer {Path(folder, 'owner-token').read_text().strip()}"}

    def send(self, path, body=None, headers=()):
        """The status and the reply. With a body, it is a POST."""
        with contextlib.closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            sent = dumps(body) if isinstance(body, dict) else body
            method = "GET" if body is None else "POST"
            connection.request(method, path, sent, {"Content-Type": "application/json", **dict(headers)})
            response = connection.getresponse()
            text = response.read().decode()
            return response.status, loads(text) if "json" in response.headers["Content-Type"] else text

    def ok(self, path, body=None, headers=()):
        status, reply = self.send(path, body, headers)
        assert status == 200, reply
        return reply

    def refusal(self, path, body=None, headers=()):
        status, reply = self.send(path, body, headers)
        return status, reply.get("cause")

    def start(self, **body):
        return self.ok("/api/tests", body)

    def reply(self, test, **body):
        return self.ok(answers_of(test), {"item": test["item"]["number"], **body})

    def tests(self):
        return self.ok("/api/tests", headers=self.owner)["tests"]


def answers_of(test):
    return f"/api/tests/{test['id']}/answers"


@contextlib.contextmanager
def served(options, folder="tests", port=0):
    """The command itself, but for its signal handlers, which only a main thread can have."""
    started = Queue()

    def run(application, listener: socket.socket):
        server = running.make_server(application)
        started.put((server, listener.getsockname()[1]))
        server.run([listener])

    def command():
        try:
            app(shlex.split(f"serve --out {folder} --port {port} {options}"), standalone_mode=False)
        except Exception as error:
            started.put(error)

    with mock.patch.object(running, "run", run):
        thread = threading.Thread(target=command, daemon=True)
        thread.start()
        if isinstance(found := started.get(timeout=300), Exception):
            raise found
    try:
        yield Client(found[1], folder)
    finally:
        found[0].should_exit = True
        thread.join(30)
