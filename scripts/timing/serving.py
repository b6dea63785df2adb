"""How long people wait for their next item from `cat-gym serve`, on loopback."""

import asyncio
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

from cat_gym import ItemBank, load_bank
from cat_gym.checks import real_number
from cat_gym.io.storage import stamp, versions
from cat_gym.live.serving.database import FILE_NAME, Database

PEOPLE = 200
PAUSE = 1.0  # seconds from getting an item to answering it
TARGET_MS = 100
_BANK, _HOST = "paper-sim", "127.0.0.1"
# Each crowd's share of the time, and the share of a pause over which its people begin.
_CROWDS = {"at random moments": (0.75, 1.0), "in the same instant": (0.25, 0.0)}
_PATIENCE = 60  # seconds past the end


def serving_figures(agent: str, seconds: float, people: int = PEOPLE, pause: float = PAUSE) -> dict[str, Any]:
    """Two crowds in turn, on one server. Someone whose test ends begins another."""
    real_number(seconds, "the seconds of serving", high=600)
    crowds, acknowledged = {}, 0
    with tempfile.TemporaryDirectory() as folder:
        with _server(agent, Path(folder)) as (process, port):
            for name, (share, spread) in _CROWDS.items():
                crowd, before = _Crowd(port, load_bank(_BANK), share * seconds, pause), _cpu_seconds(process)
                asyncio.run(asyncio.wait_for(crowd.run(people, spread * pause), seconds + pause + _PATIENCE))
                cpu_ms = 1000 * (_cpu_seconds(process) - before) / len(crowd.waits)
                crowds[name] = {"seconds": share * seconds, **_summary(crowd.waits), "server_cpu_ms": cpu_ms}
                acknowledged += crowd.answers
        with closing(Database(Path(folder, FILE_NAME))) as database:
            stored = sum(len(database.answers(test)) for test in database.tests())
    if stored != acknowledged:
        raise ValueError(f"the server acknowledged {acknowledged:,} answers, but stored {stored:,}")
    settings = {"bank": _BANK, "agent": agent, "people": people, "pause_seconds": pause}
    return {**stamp("speed"), "versions": versions(), "serving": {**settings, "answers": stored, "crowds": crowds}}


def serving_text(document: dict[str, Any]) -> str:
    figures = document["serving"]
    rows = [
        [name, *crowd.values(), "met" if crowd["p95_ms"] <= TARGET_MS else "missed"]
        for name, crowd in figures["crowds"].items()
    ]
    titles = ["people begin", "s", "requests", "median", "95%", "99%", "longest", "server CPU", f"{TARGET_MS} at 95%"]
    return (
        f"{figures['people']} people on {figures['bank']} with {figures['agent']}, {figures['pause_seconds']:g} s "
        f"between answers. The wait for an item, and the CPU time for one, in ms:\n\n"
        f"{tabulate(rows, titles, floatfmt=['', 'g', '', *['.1f'] * 4, '.2f'])}\n\n"
        f"All {figures['answers']:,} acknowledged answers were stored."
    )


def _summary(waits: list[float]) -> dict[str, float]:
    levels = {"median_ms": 50, "p95_ms": 95, "p99_ms": 99, "longest_ms": 100}
    return {"requests": len(waits), **{name: 1000 * float(np.percentile(waits, at)) for name, at in levels.items()}}


@contextmanager
def _server(agent: str, folder: Path) -> Iterator[tuple[int, int]]:
    """The real command, in a process of its own: its id and its port."""
    options = ["--bank", _BANK, "--agent", agent, "--out", str(folder), "--host", _HOST, "--port", "0"]
    command = [sys.executable, "-m", "cat_gym.scripts", "serve", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8", errors="replace") as server:
        try:
            lines = (re.match(r"The test: http://[\d.]+:(\d+)", line) for line in server.stdout or ())
            if (found := next(filter(None, lines), None)) is None:
                raise ChildProcessError("the server did not start")
            yield server.pid, int(found[1])
        finally:
            server.terminate()


def _cpu_seconds(process: int) -> float:
    """NaN on a system without Linux's /proc."""
    try:
        fields = Path(f"/proc/{process}/stat").read_text(encoding="utf-8").rpartition(")")[2].split()
    except OSError:
        return np.nan
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class _Crowd:
    """It speaks HTTP by itself: a client library would cost more than the server, on the same cores."""

    def __init__(self, port: int, bank: ItemBank, seconds: float, pause: float) -> None:
        self._port, self._bank, self._seconds, self._pause = port, bank, seconds, pause
        self.waits: list[float] = []
        self.answers = 0

    async def run(self, people: int, spread: float) -> None:
        streams = [await asyncio.open_connection(_HOST, self._port) for _ in range(people)]
        try:
            await _call(streams[0], "GET /openapi.json")  # the server is up
            end = time.perf_counter() + self._seconds
            await asyncio.gather(*(self._person(stream, seed, spread, end) for seed, stream in enumerate(streams)))
        finally:
            for _, writer in streams:
                writer.close()

    async def _person(self, stream: Any, seed: int, spread: float, end: float) -> None:
        rng, bank = np.random.default_rng(seed), self._bank
        test: dict[str, Any] = {"finished": True}
        await asyncio.sleep(spread * rng.random())
        while True:
            if test["finished"]:
                coded = bank.answers_from(*(rng.standard_normal((size,)) for size in (bank.n_factors, bank.n_items)))
                path, body = "/api/tests", {}
            else:
                item = test["item"]["number"]
                path, body = f"/api/tests/{test['id']}/answers", {"item": item, "answer": max(int(coded[item]), 0)}
            sent = time.perf_counter()
            test = await _call(stream, f"POST {path}", json.dumps(body))
            self.waits.append(time.perf_counter() - sent)
            self.answers += bool(body)
            if time.perf_counter() + self._pause > end:
                return
            await asyncio.sleep(self._pause)


async def _call(stream: tuple[asyncio.StreamReader, asyncio.StreamWriter], route: str, body: str = "") -> Any:
    reader, writer = stream
    headers = f"Host: {_HOST}\r\nContent-Type: application/json\r\nContent-Length: {len(body)}"
    writer.write(f"{route} HTTP/1.1\r\n{headers}\r\n\r\n{body}".encode())
    try:
        head = (await reader.readuntil(b"\r\n\r\n")).decode().lower()
        reply = await reader.readexactly(int(head.partition("content-length:")[2].split()[0]))
    except asyncio.IncompleteReadError:
        raise ConnectionError("the server closed a connection") from None
    if head.split()[1] != "200":
        raise ValueError(f"the server refused a request: {reply.decode()}")
    return json.loads(reply)
