"""The routes of `cat-gym serve`, and its folder."""

import csv
import io
import json
import math
import mimetypes
import select
import shutil
import sqlite3
import subprocess
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import numpy as np
import pytest
from conftest import COMMAND, DATA
from serving import IN_ORDER, MARKUP, QUIZ, Client, InOrder, answers_of, served

import cat_gym
from cat_gym import LiveTest, Task
from cat_gym.bank.marking import Marking
from cat_gym.live.serving import handler, running
from cat_gym.live.serving.chooser import Chooser
from cat_gym.live.serving.database import Database, StoredAnswer, StoredTest
from cat_gym.live.serving.folder import opened_folder
from cat_gym.naming import make_agent
from cat_gym.scripts.timing.serving import serving_figures, serving_text

SAMPLE = DATA / "formats" / "v1" / "served-tests"
WHOLE_QUIZ = [{"choice": 1}, {"choice": "No"}, {"choice": 0}, {"answer": 1}, {"choice": " 42.0"}]


@pytest.fixture(autouse=True)
def _banks(tmp_path, monkeypatch, small_bank):
    monkeypatch.chdir(tmp_path)
    cat_gym.save_bank(QUIZ, "quiz.npz")
    cat_gym.save_bank(small_bank, "small.npz")


def table(client, name):
    return list(csv.DictReader(io.StringIO(client.ok(f"/api/{name}.csv", headers=client.owner).lstrip("\ufeff"))))


def test_the_server_marks_every_kind_and_keeps_each_estimate(cli):
    Path("passages.csv").write_text("item,passage,cost\ndance,Bees,3\nsense,Bees,\n")
    with served(f"--bank quiz.npz {IN_ORDER} --passages passages.csv") as client:
        seen = [client.start(person="=Zoë")]
        for body in WHOLE_QUIZ:
            seen.append(client.reply(seen[-1], **body))
        answers, (summary,) = table(client, "answers"), table(client, "tests")
        Path("answers.csv").write_text(client.ok("/api/answers.csv", headers=client.owner), "utf-8")
    items = [test["item"] for test in seen[:-1]]
    assert [item["takes"] for item in items] == ["choice", "choice", "choice", "score", "typed"]
    assert [item["passage"] for item in items] == [QUIZ.passage_texts[0]] * 2 + [None] * 3
    assert (items[1]["text"], items[3]["text"], items[3]["top_score"]) == (MARKUP, None, 2)
    assert [seen[-1][key] for key in ("finished", "answered", "item", "result")] == [True, 5, None, None]
    assert "42" not in json.dumps(items)
    scores = [1, 0, 3, 1, 1]
    assert [(row["choice"], int(row["answer"])) for row in answers] == [
        *zip(["B", "B", "A", "", "42.0"], scores, strict=True)
    ]
    grid = np.linspace(-8, 8, 4001)
    weights = np.exp(-(grid**2) / 2)[:, None] * QUIZ.chances(grid[:, None])[:, range(5), scores].cumprod(axis=1)
    means = grid @ weights / weights.sum(axis=0)
    assert [float(row["mean_1"]) for row in answers] == pytest.approx(means, abs=0.002)
    assert float(summary["sd_1"]) ** 2 == pytest.approx(np.cov(grid, aweights=weights[:, -1], ddof=0), abs=0.002)
    times = [summary["started"], *(row["time"] for row in answers)]
    assert times == sorted(times)
    assert (summary["person"], summary["spent"], summary["reason"]) == ("'=Zoë", "8.0", "no_items")
    cli("score answers.csv --bank quiz.npz --out scores.csv")
    (scored,) = csv.DictReader(Path("scores.csv").read_text().splitlines())
    assert float(scored["mean_1"]) == pytest.approx(means[-1], abs=0.002)


@pytest.mark.filterwarnings("ignore:the cut 0, 0 is taken as")
@pytest.mark.parametrize(
    ("agent", "options", "settings", "min_gain"),
    [
        ("pretrained", "", {}, None),
        ("mi", "--stop classification=0:0.9", {"stop": "classification=0:0.9"}, None),
        ("min-variance", "--stop small-gain=0.02", {"stop": "small-gain=0.02"}, None),
        ("min-variance", "--stop budget=6", {"stop": "budget=6"}, None),
        ("target-variance", "--threshold 0.01 --min-gain 0.1", {"threshold": 0.01}, 0.1),
    ],
)
def test_people_served_at_once_get_the_tests_that_they_would_get_alone(small_bank, agent, options, settings, min_gain):
    people = np.random.default_rng(0).choice([0, 1, None], (6, 24), p=[0.45, 0.45, 0.1])
    with served(f"--bank small.npz --agent {agent} --show-result --scale 50,10 {options}") as client:

        def sit(answers):
            test, items = client.start(), []
            while not test["finished"]:
                items.append(test["item"]["number"])
                answer = answers[items[-1]]
                test = client.reply(test, answer=answer if test["item"]["can_skip"] else answer or 0)
            return items, test["result"]

        with ThreadPoolExecutor(6) as pool:
            results = list(pool.map(sit, people))
    task = Task(small_bank, max_items=50, **settings)
    player = make_agent(agent, task)
    for answers, (items, result) in zip(people, results, strict=True):
        alone = LiveTest(player, task, min_gain=min_gain)
        while not alone.finished:
            answer = answers[alone.next_item()]
            alone.record(answer if alone.can_skip else answer or 0)
        assert items == [item for item, _ in alone.log]
        assert [result[key] for key in ("reason", "cost", "passed", "pass_chance")] == pytest.approx(
            [alone.reason, alone.cost, alone.passed, alone.pass_chance]
        )
        assert result["mean"] == pytest.approx(50 + 10 * alone.estimate().mean, abs=1e-4)


def test_a_repeat_counts_once_and_anything_else_is_refused_with_its_cause():
    with served(f"--bank quiz.npz {IN_ORDER} --max-skips 1") as client:
        first = client.start()
        path = answers_of(first)
        for body, refusal in [
            ({"item": 1, "choice": 0}, (409, "not_asked")),
            ({"item": 10**30, "choice": 0}, (409, "not_asked")),
            ({"item": 0, "answer": 1}, (422, "choice_needed")),
            *(({"item": 0, "choice": bad}, (422, "impossible_answer")) for bad in (3, -1, "To sing")),
            *(({"item": 0, "choice": bad}, (422, "bad_request")) for bad in (True, 1.5, math.nan, [1], "\ud800", None)),
            ({"item": 0, "choice": 1, "answer": 1}, (422, "bad_request")),
            ({"item": 0, "anwser": None}, (422, "bad_request")),
            ("{", (422, "bad_request")),
        ]:
            assert client.refusal(path, body) == refusal, body
        # Whether the parser runs out of stack or of text depends on the release of Python.
        assert client.refusal(path, "[" * 5000) in [(400, "bad_request"), (422, "bad_request")]
        assert client.ok(f"/api/tests/{first['id']}") == first
        with ThreadPoolExecutor(8) as pool:
            test, *repeats = pool.map(lambda _: client.reply(first, choice=0), range(8))
        assert (test["answered"], repeats) == (1, [test] * 7)
        other_wrong, right = (client.send(path, {"item": 0, "choice": choice}) for choice in (2, 1))
        assert other_wrong == right
        assert right[1]["cause"] == "already_answered"
        test = client.reply(test, answer=None)
        assert client.ok(path, {"item": 1, "answer": None}) == test
        assert client.refusal(path, {"item": 0, "choice": 0}) == (409, "stale")
        assert (client.refusal(path, {"item": 2, "answer": None}), test["item"]["can_skip"]) == (
            (422, "no_skips_left"),
            False,
        )
        test = client.reply(test, choice=0)
        assert client.refusal(path, {"item": 3, "answer": 3}) == (422, "impossible_answer")
        assert client.refusal(path, {"item": 3, "choice": 0}) == (422, "impossible_answer")
        test = client.reply(test, answer=2)
        assert client.reply(test, choice="41") == client.reply(test, choice="41")
        assert client.refusal(path, {"item": 3, "answer": 2}) == (409, "finished")
        assert [row["answer"] for row in table(client, "answers")] == ["0", "0", "3", "2", "0"]


def test_the_owners_routes_need_the_token_and_limits_hold(monkeypatch):
    with served("--bank small.npz --max-open 2 --max-tests 3 --host-name exam.example") as client:
        ids = [client.start()["id"] for _ in range(2)]
        assert sum(a != b for a, b in zip(*ids, strict=True)) > 20
        for path in ("/api/tests", "/api/tests.csv", "/api/answers.csv"):
            for headers in ({}, {"Authorization": f"Bearer {ids[0]}"}, {"Authorization": "Bearer é"}):
                assert client.refusal(path, headers=headers) == (401, "token_needed")
        assert [test["id"] for test in client.ok("/api/tests?offset=1", headers=client.owner)["tests"]] == ids[1:]
        assert client.refusal("/api/tests/1") == (404, "unknown_test")
        assert client.refusal("/api/tests", {}) == (429, "too_many_open")
        assert client.refusal("/api/tests", {"person": "x" * 101}) == (422, "bad_request")
        assert client.refusal("/api/tests", " " * 9000) == (413, "body_too_large")
        assert client.refusal("/api/tests", iter([b" " * 9000])) == (413, "body_too_large")
        assert client.refusal("/api/tests", "{}", {"Content-Type": "text/plain"}) == (415, "not_json")
        assert client.refusal("/api/tests", "", {"Sec-Fetch-Site": "cross-site"}) == (403, "cross_site")
        assert client.refusal("/", headers={"Host": "other.example"}) == (400, "unknown_host")
        assert "Welcome" in client.ok("/", headers={"Host": "Exam.example:443"})
        with pytest.raises(ConnectionError):
            client.send("/", headers={"Long": "x" * 2**20})
        monkeypatch.setattr(handler, "IDLE_MINUTES", 0)
        time.sleep(0.002)
        client.start()
        assert client.refusal("/api/tests", {}) == (429, "too_many_tests")
        assert client.ok(f"/api/tests/{ids[0]}")["item"]
        assert {path.stat().st_mode & 0o077 for path in Path("tests").glob("[!.]*")} == {0}


def test_the_exposure_cap_holds_across_people_and_restarts():
    shown, cap = Counter(), 0.25
    for people in range(10, 31, 10):
        with served(f"--bank small.npz --fixed-length 4 --exposure-cap {cap}") as client:

            def sit(person):
                test, items = client.start(), []
                for answer in (1, None, 0)[: person % 4]:  # most leave with an item open
                    items.append(test["item"]["number"])
                    test = client.reply(test, answer=answer)
                return [*items, test["item"]["number"]]

            with ThreadPoolExecutor(10) as pool:
                shown.update(item for items in pool.map(sit, range(10)) for item in items)
            assert max(shown.values()) == math.ceil(cap * people)
            assert not any(test["exposure_cap_relaxed"] for test in client.tests())


def test_one_batch_shares_out_the_cap_and_says_when_it_gave_way():
    standings = Chooser(InOrder(), Task(QUIZ, exposure_cap=0.1)).advance([[]] * 12, 12, uses := np.zeros(5, int))
    assert (uses.tolist(), sum(each.cap_relaxed for each in standings)) == ([3, 3, 2, 2, 2], 2)


def test_a_failure_saves_nothing_and_spares_the_rest_of_its_batch(monkeypatch):
    class Fussy(InOrder):
        def predict(self, observation, deterministic):
            return np.where(observation["responses"][:, 0] < 0, 0, observation["action_mask"].argmax(axis=1)), None

    task, marking = Task(QUIZ), Marking(QUIZ)
    with opened_folder(Path("own"), task, marking, {}, None, "wrong") as (database, _):
        own = handler.RequestHandler(database, Chooser(Fussy(), task), marking, handler.Quotas())
        tests = own.handle([handler.Start()] * 2)
        failed, moved = own.handle([handler.Reply(test.id, 0, choice=place) for place, test in enumerate(tests)])
        assert "may not be given" in str(failed)
        assert [database.test(test.id) for test in tests] == [tests[0], moved]
    with served(f"--bank quiz.npz {IN_ORDER}") as client, closing(sqlite3.connect("tests/tests.sqlite")) as other:
        test = client.start()
        other.execute("CREATE TRIGGER full BEFORE INSERT ON answers BEGIN SELECT RAISE(FAIL, 'disk full'); END")
        assert client.refusal(answers_of(test), {"item": 0, "choice": 1}) == (503, "not_saved")
        assert client.ok(f"/api/tests/{test['id']}") == test
        other.execute("DROP TRIGGER full")
        assert client.reply(test, choice=1)["answered"] == 1


def test_an_agent_with_a_memory_has_one_for_each_person():
    class Counting:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            count = np.zeros(len(observation["responses"]), int) if state is None else state * ~episode_start
            return count, count + 2

    standings = Chooser(Counting(), Task(QUIZ)).advance([[(0, 1)], [], [(0, 0), (2, 1)]], 3, np.zeros(5, int))
    assert [standing.asked for standing in standings] == [2, 0, 4]


def test_every_acknowledged_answer_survives_a_kill():
    options, acknowledged = "--bank small.npz --fixed-length 24", {}
    command = [*COMMAND, *f"serve --out tests --port 0 {options}".split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = next(line for line in server.stdout if line.startswith("The test:")).split()[2]
            assert address.startswith("http://127.0.0.1:")
            client = Client(int(address.strip("/").rpartition(":")[2]), "tests")

            def sit(_):
                with suppress(ConnectionError, HTTPException):
                    test = client.start()
                    while True:
                        acknowledged[test["id"]] = test
                        if test["answered"] == 10:
                            server.kill()
                        test = client.reply(test, answer=1)

            with ThreadPoolExecutor(8) as pool:
                list(pool.map(sit, range(8)))
        finally:
            server.kill()
    assert max(test["answered"] for test in acknowledged.values()) >= 10
    with served(options) as client:
        for test in acknowledged.values():  # the answer in flight may be stored or not, and its retry counts once
            assert client.reply(test, answer=1)["answered"] == test["answered"] + 1


def test_a_folder_refuses_another_bank_task_or_agent(cli, small_bank):
    changes = {
        "numbers": {"loadings": QUIZ.loadings * 2},
        "item names": {"item_names": list("abcde")},
        "typo": {"texts": ["Mended"] * 5},
    }
    for name, change in changes.items():
        cat_gym.save_bank(QUIZ.replace(**change), f"{name.split()[-1]}.npz")
    with served("--bank quiz.npz --agent mi") as client:
        test = client.start()
        with pytest.raises(BlockingIOError, match="in use"), served("--bank quiz.npz --agent mi"):
            pass
        assert "cannot listen" in cli(f"serve --bank quiz.npz --out other --port {client.port}", 1)
        assert not Path("other").exists()
    for options, cause in {
        "--bank numbers.npz": "another bank: the numbers",
        "--bank names.npz": "another bank: its item names",
        "--key A,A,reverse,NA,42": "another bank: its choices or keys",
        "--max-items 3": "another task: its max_items",
        "--exposure-cap 0.5": "another task: its exposure_cap",
        "--stop precision --stop budget=3": "another task: its stop",
        "--min-gain 0.01": "another task: its min_gain",
        "--agent eap": "another agent",
        "--randomesque 2": "another agent",
    }.items():
        with pytest.raises(ValueError, match=cause), served(f"--bank quiz.npz --agent mi {options}"):
            pass
    with served("--bank typo.npz --agent mi") as later:
        assert (later.ok(f"/api/tests/{test['id']}")["item"]["text"], later.owner) == ("Mended", client.owner)


def test_the_sample_of_version_1_goes_on_by_its_rules_and_other_files_are_refused():
    options = f"--bank {SAMPLE / 'bank.csv'} --agent mi --stop classification=0:0.999"
    for name in ("tests", "newer", "cut"):
        shutil.copytree(SAMPLE, name)
    with pytest.warns(UserWarning, match="2 test.s. began with an earlier release"), served(options) as client:
        ada, alan = client.tests()
        assert (ada["person"], ada["answered"], ada["passed"], alan["skipped"]) == ("Ada", 5, True, 1)
        assert [row["answer"] for row in table(client, "answers") if row["skipped"] == "True"] == [""]
        client.reply(client.start(), answer=None)
    with served(options) as client:
        test = client.ok(f"/api/tests/{alan['id']}")
        while not test["finished"]:
            assert (test["length"], test["item"]["skip_is_wrong"]) == (0, False)
            test = client.reply(test, answer=None)
        _, alan, new = client.tests()
        assert (alan["skip"], alan["skipped"], alan["passed"], new["skip"]) == ("free", 5, None, "wrong")
        assert new["mean"][0] < alan["mean"][0] - 0.2
    with closing(sqlite3.connect("newer/tests.sqlite")) as connection, connection:
        connection.execute("UPDATE header SET document = json_set(document, '$.format_version', 99)")
    Path("cut/tests.sqlite").write_bytes(Path("cut/tests.sqlite").read_bytes()[:5000])
    for name, cause in (("newer", "upgrade cat-gym"), ("cut", "is damaged")):
        with pytest.raises(ValueError, match=cause), served(options, name):
            pass


def test_the_sample_of_version_2_goes_on():
    shutil.copytree(DATA / "formats" / "v2" / "served-tests", "tests")
    options = f"--bank {SAMPLE / 'bank.csv'} --agent mi --stop classification=0:0.999"
    with pytest.raises(ValueError, match="begun with --skip ignored, not wrong"), served(options):
        pass
    with served(f"{options} --skip ignored") as client:
        (grace,) = client.tests()
        test = client.reply(client.ok(f"/api/tests/{grace['id']}"), answer=None)
        assert (grace["person"], grace["skipped"], test["length"], test["item"]["can_skip"]) == ("Grace", 1, 2, False)


def test_scripts_have_their_type_whatever_the_system_says(monkeypatch):
    mimetypes.init()
    monkeypatch.setitem(mimetypes.types_map, ".js", "text/plain")
    assert mimetypes.guess_type("a.js")[0] == "text/plain"
    with served(f"--bank quiz.npz {IN_ORDER}") as client, closing(HTTPConnection("127.0.0.1", client.port)) as link:
        for path in ("/pages/test.js", "/static-offline-docs/swagger-ui-bundle.js"):
            link.request("HEAD", path)
            with link.getresponse() as response:
                assert response.headers.get_content_type() == "text/javascript"


def test_a_crowd_larger_than_the_room_waits_and_is_served(monkeypatch):
    monkeypatch.setattr(running, "_room", lambda: 4)
    with served(f"--bank quiz.npz {IN_ORDER}") as client, ExitStack() as stack:
        links = [stack.enter_context(closing(HTTPConnection("127.0.0.1", client.port, timeout=4))) for _ in range(20)]
        for link in links[:4]:
            link.connect()
        for link in links[4:]:
            link.request("POST", "/api/tests")
        assert not select.select([link.sock for link in links], [], [], 0.1)[0]
        for link in links[:4]:
            link.request("POST", "/api/tests")
        assert [link.getresponse().status for link in links] == [200] * 20
        assert len(client.tests()) == 20


@pytest.mark.parametrize(("hard", "soft", "room"), [(256, 256, 96), (-1, 8256, 4096), (1024, 1024, 480)])
def test_the_room_fits_the_limit_on_open_files(monkeypatch, hard, soft, room):
    resource, limits = pytest.importorskip("resource"), [(256, hard)]
    monkeypatch.setattr(resource, "RLIM_INFINITY", -1)
    monkeypatch.setattr(resource, "getrlimit", lambda _: limits[-1])
    monkeypatch.setattr(resource, "setrlimit", lambda _, new: limits.append(new))
    assert (running._room(), limits[-1]) == (room, (soft, hard))


def test_the_benchmark_counts_what_was_stored():
    document = serving_figures("mi", 0.4, people=5, pause=0.02)
    crowds = document["serving"]["crowds"].values()
    assert 0 < document["serving"]["answers"] <= sum(crowd["requests"] for crowd in crowds) - 10
    assert all(0 < crowd["median_ms"] <= crowd["p95_ms"] for crowd in crowds)
    assert "5 people on paper-sim with mi" in serving_text(document)


def test_a_save_that_fails_midway_keeps_nothing_and_the_next_one_works(tmp_path):
    database = Database.open(tmp_path / "tests.sqlite", {})[0]
    test, answer = StoredTest(1, "a", None, "now", "now"), StoredAnswer(1, 1, 0, 1, None, "now")
    with pytest.raises(sqlite3.IntegrityError):
        database.save([test], [answer, answer])
    assert list(database.tests()) == []
    database.save([test], [answer])
    with database.reader() as other:
        assert other.answers(test) == [answer]
    database.close()
