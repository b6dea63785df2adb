import { byId, complain, element, request } from "./shared.js";

let test = null;
let isBusy = false;

const idInAddress = () => encodeURIComponent(location.hash.slice(1));

async function call(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  return (await request(`api/tests${path}`, body ? post : {})).json();
}

// One request at a time. After a failure the page stays as it is, so that the same answer can be sent again.
async function attempt(work) {
  if (isBusy) return;
  isBusy = true;
  complain("");
  try {
    await work();
  } catch (error) {
    complain(error.message);
  } finally {
    isBusy = false;
  }
}

function reveal(screen) {
  for (const id of ["welcome", "question", "end"]) byId(id).hidden = id !== screen;
  const heading = byId(screen).querySelector("h1");
  document.title = heading.textContent;
  heading.focus({ preventScroll: true });
  scrollTo(0, 0);
}

function show(next) {
  test = next;
  if (test.finished) showEnd(test.result);
  else showQuestion(test.item);
}

function optionsOf(item) {
  if (item.takes !== "score") {
    return item.choices.map((text, place) => [place < 26 ? String.fromCharCode(65 + place) : "", text]);
  }
  const top = item.top_score;
  const ends = top === 1 ? { 0: "Wrong, or no", 1: "Right, or yes" } : { 0: "Lowest score", [top]: "Highest score" };
  return Array.from({ length: top + 1 }, (_, score) => [String(score), ends[score] ?? `Score ${score}`]);
}

function showQuestion(item) {
  const limit = test.is_fixed_length ? test.max_items : `at most ${test.max_items}`;
  byId("count").textContent = `Question ${test.length + 1} of ${limit}`;
  byId("progress").value = test.progress;
  const isSamePassage = Boolean(item.passage) && byId("passage").textContent === item.passage;
  byId("passage").textContent = item.passage ?? "";
  byId("passage").hidden = !item.passage;
  byId("text").textContent = item.text ?? item.name;
  const hasKeys = item.takes === "score" ? item.top_score <= 9 : item.choices.length <= 26;
  const options = optionsOf(item).map(([mark, text], value) => {
    const input = element("input", { type: "radio", name: "option", value });
    input.dataset.key = hasKeys ? mark : "";
    const words = element("span", { textContent: text, dir: "auto" });
    return element("label", { className: "option" }, input, element("b", { textContent: mark }), " ", words);
  });
  byId("choices").replaceChildren(...options);
  byId("typing").hidden = item.takes !== "typed";
  byId("typed").value = "";
  byId("skip").hidden = !item.can_skip;
  byId("skip").textContent = item.skip_is_wrong ? "Skip (counts as wrong)" : "Skip";
  const keys = { choice: "Press a choice's letter, then Enter.", score: "Press the score, then Enter." };
  const hint = hasKeys ? keys[item.takes] : "Choose with Tab and the arrow keys, then press Enter.";
  byId("hint").textContent = hint ?? "Type your answer, then press Enter.";
  reveal("question");
  if (isSamePassage) byId("next").scrollIntoView({ block: "nearest" }); // it was read already
}

function decision(result) {
  if (result?.pass_chance == null) return "";
  if (result.passed === null) return "There is no pass or fail, because no question was answered.";
  const short = result.confident ? "" : " The test ended before it reached the confidence, or the length, that it aims for.";
  const chance = `The chance of being at or above the pass mark is ${(100 * result.pass_chance).toFixed(1)}%.`;
  return `Result: ${result.passed ? "pass" : "fail"}.${short} ${chance}`;
}

function showEnd(result) {
  const saved = test.answered === 1 ? "Your answer is saved." : `Your ${test.answered} answers are saved.`;
  byId("thanks").textContent = `Thank you. ${test.answered ? saved : "You answered no question."}`;
  byId("decision").textContent = decision(result);
  byId("result").hidden = !result || !test.answered;
  const rows = (result?.factors ?? []).map((name, factor) => {
    const cells = [result.mean, result.sd].map((part) => element("td", { textContent: part[factor].toFixed(2) }));
    return element("tr", {}, element("th", { scope: "row", textContent: name }), ...cells);
  });
  byId("result").tBodies[0].replaceChildren(...rows);
  reveal("end");
}

function send(reply) {
  return attempt(async () => {
    try {
      show(await call(`/${test.id}/answers`, { item: test.item.number, ...reply }));
    } catch (error) {
      if (error.status !== 409) throw error;
      show(await call(`/${test.id}`));
      complain("That question had an answer already, which was kept. This is where the test is now.");
    }
  });
}

function load() {
  test = null;
  byId("person").value = new URLSearchParams(location.search).get("person") ?? "";
  if (!idInAddress()) return reveal("welcome");
  return attempt(async () => {
    try {
      show(await call(`/${idInAddress()}`));
    } catch (error) {
      if (error.status !== 404) throw new Error("The server cannot be reached. Reload the page to try again.");
      reveal("welcome");
      throw new Error("There is no test at this address. Check it, or start a new test.");
    }
  });
}

byId("welcome").addEventListener("submit", (event) => {
  event.preventDefault();
  attempt(async () => {
    const begun = await call("", { person: byId("person").value.trim() });
    history.replaceState(null, "", `#${begun.id}`); // browsers send no fragment, so proxies' logs of pages lack it
    show(begun);
  });
});

byId("question").addEventListener("submit", (event) => {
  event.preventDefault();
  const chosen = byId("choices").querySelector(":checked");
  const typed = byId("typed").value.trim();
  if (test.item.takes === "typed") return typed ? send({ choice: typed }) : complain("Type an answer first.");
  if (!chosen) return complain("Choose an answer first.");
  send({ [test.item.takes === "choice" ? "choice" : "answer"]: Number(chosen.value) });
});

byId("skip").addEventListener("click", () => send({ answer: null }));

byId("question").addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target === byId("typed")) return;
  if (test.item.takes === "typed" && /^\S$/.test(event.key)) return byId("typed").focus();
  const input = [...byId("choices").querySelectorAll("input")].find((each) => each.dataset.key === event.key.toUpperCase());
  if (input) {
    input.checked = true;
    input.focus();
  }
});

// The second half of a double click may land on the next question, where it would skip or choose.
let shownAtFirstClick = null;
document.addEventListener(
  "click",
  (event) => {
    if (event.detail === 1) shownAtFirstClick = test;
    if (event.detail > 1 && shownAtFirstClick !== test) {
      event.preventDefault();
      event.stopPropagation();
    }
  },
  { capture: true },
);

addEventListener("hashchange", load);
load();
