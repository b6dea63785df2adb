"""The routes."""

import logging
import mimetypes
import secrets
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import asynccontextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Query
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, Response, StreamingResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from cat_gym.checks import printable
from cat_gym.live.serving.guards import Guards, refusal_response
from cat_gym.live.serving.handler import Look, Refusal, Reply, Request, RequestHandler, Start
from cat_gym.live.serving.messages import Answer, Fault, NewTest, Test, Tests
from cat_gym.live.serving.request_queue import RequestQueue
from cat_gym.live.serving.views import Views
from cat_gym.version import __version__

_PAGES = Path(__file__).parent / "pages"
_TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}
_FAULTS: dict[int | str, dict[str, Any]] = {"4XX": {"model": Fault, "description": "Refused; nothing changed."}}
_BEARER = HTTPBearer(auto_error=False, description="The content of the file owner-token in the server's folder.")
_log = logging.getLogger("uvicorn.error")


def make_app(handler: RequestHandler, views: Views, token: str, host_names: Collection[str] | None = ()) -> FastAPI:
    queue = RequestQueue(handler)
    for suffix, media in _TYPES.items():  # the system's table may say text/plain, which browsers will not run
        mimetypes.add_type(media, suffix)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        yield
        queue.close()

    async def answer_to(request: Request) -> dict[str, Any]:
        try:
            return views.for_person(await queue.ask(request))
        except Refusal:
            raise
        except Exception as error:
            _log.error("a request failed, and nothing of it was saved", exc_info=error)
            raise Refusal(503, "not_saved", "the server could not save this; try again") from None

    app = FastAPIOffline(title="cat-gym", version=__version__, redoc_url=None, lifespan=lifespan, responses=_FAULTS)
    app.add_middleware(Guards, host_names=host_names)
    for kind in (Refusal, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _refuse)

    @app.post("/api/tests", response_model=Test, tags=["person"])
    async def start_a_test(body: NewTest | None = None) -> Any:
        """Begin a test, and get its first item."""
        return await answer_to(Start((body and body.person) or None))

    @app.get("/api/tests/{id}", response_model=Test, tags=["person"])
    async def get_a_test(id: str) -> Any:
        """The test as it stands. The open item stays the same until it is answered."""
        return await answer_to(Look(id))

    @app.post("/api/tests/{id}/answers", response_model=Test, tags=["person"])
    async def answer_the_open_item(id: str, body: Answer) -> Any:
        """The answer is on disk before the response is sent. A repeat of the last answer changes nothing."""
        return await answer_to(Reply(id, body.item, body.answer, body.choice))

    @app.get("/", include_in_schema=False)
    async def persons_page() -> Response:
        return FileResponse(_PAGES / "test.html")

    @app.get("/owner", include_in_schema=False)
    async def owners_page() -> Response:
        return FileResponse(_PAGES / "owner.html")

    app.include_router(_owners_routes(handler, views, token))
    app.mount("/pages", StaticFiles(directory=_PAGES))
    return app


def _owners_routes(handler: RequestHandler, views: Views, token: str) -> APIRouter:
    async def check_token(given: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]) -> None:
        if given is None or not secrets.compare_digest(given.credentials.encode(), token.encode()):
            raise Refusal(401, "token_needed", "this needs the owner's token, as Authorization: Bearer TOKEN")

    router = APIRouter(prefix="/api", tags=["owner"], dependencies=[Depends(check_token)])

    @router.get("/tests", response_model=Tests)
    def list_the_tests(
        offset: Annotated[int, Query(ge=0, le=10**9)] = 0, limit: Annotated[int, Query(ge=1, le=1000)] = 1000
    ) -> Any:
        """In the order in which they began, with their estimates so far."""
        with handler.database.reader() as database:
            tests = [views.for_owner(test, database) for test in database.tests(offset, limit)]
            return {"total": database.count()[0], "tests": tests}

    @router.get("/tests.csv", response_class=_Table)
    def export_the_tests() -> Response:
        """One row a test."""
        return _download(views.tests_csv(), "tests.csv")

    @router.get("/answers.csv", response_class=_Table)
    def export_the_answers() -> Response:
        """One row an answer, with its time and the estimate after it."""
        return _download(views.answers_csv(), "answers.csv")

    return router


class _Table(StreamingResponse):
    media_type = "text/csv"


def _download(parts: Iterator[str], name: str) -> Response:
    return _Table(parts, headers={"Content-Disposition": f'attachment; filename="{name}"'})


async def _refuse(_: Any, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        cause = HTTPStatus(error.status_code).name.lower()
        return refusal_response(Refusal(error.status_code, cause, error.detail), error.headers)
    if isinstance(error, RequestValidationError):
        # The values are left out: they may be no JSON, as NaN is not.
        faults = (f"{_field(fault['loc'])}: {fault['msg'].removeprefix('Value error, ')}" for fault in error.errors())
        return refusal_response(Refusal(422, "bad_request", printable("; ".join(faults))[:500]))
    assert isinstance(error, Refusal)
    return refusal_response(error)


def _field(place: tuple[Any, ...]) -> str:
    return place[1] if len(place) > 1 and isinstance(place[1], str) else place[0]
