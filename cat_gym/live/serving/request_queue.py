"""Requests wait in one queue, and go to the handler in batches."""

import asyncio
from collections import deque
from concurrent.futures import ThreadPoolExecutor

from cat_gym.live.serving.chooser import MOST_AT_ONCE
from cat_gym.live.serving.database import StoredTest
from cat_gym.live.serving.handler import Request, RequestHandler, Start

_Waiting = tuple[Request, "asyncio.Future[StoredTest]"]


class RequestQueue:
    """Those who arrive while the handler is busy share its next call of the agent, and its next write to disk."""

    def __init__(self, handler: RequestHandler) -> None:
        self._handler = handler
        self._waiting: deque[_Waiting] = deque()
        self._worker: asyncio.Task[None] | None = None
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="cat-gym-handler")

    async def ask(self, request: Request) -> StoredTest:
        result: asyncio.Future[StoredTest] = asyncio.get_running_loop().create_future()
        self._waiting.append((request, result))
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._work())
        return await result

    def close(self) -> None:
        self._thread.shutdown()

    async def _work(self) -> None:
        while self._waiting:
            requests, futures = zip(*self._next_batch(), strict=True)
            results = await asyncio.get_running_loop().run_in_executor(self._thread, self._handler.handle, requests)
            for future, result in zip(futures, results, strict=True):
                if future.cancelled():
                    continue
                if isinstance(result, Exception):
                    future.set_exception(result)
                else:
                    future.set_result(result)

    def _next_batch(self) -> list[_Waiting]:
        """It ends before a second request about one test, which must see what the first did."""
        batch: list[_Waiting] = []
        tests: set[str] = set()
        while self._waiting and len(batch) < MOST_AT_ONCE:
            if not isinstance(request := self._waiting[0][0], Start):
                if request.id in tests:
                    break
                tests.add(request.id)
            batch.append(self._waiting.popleft())
        return batch
