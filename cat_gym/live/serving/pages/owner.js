import { byId, complain, element, request } from "./shared.js";

const SHOWN = 1000;

function get(path) {
  return request(`api/${path}`, { headers: { Authorization: `Bearer ${byId("token").value.trim()}` } }, 600);
}

function decision(test) {
  if (!test.finished || test.pass_chance === null) return "";
  if (test.passed === null) return "none: no answers";
  const short = test.confident ? "" : ", short of the confidence";
  return `${test.passed ? "pass" : "fail"}${short} (${test.pass_chance.toFixed(3)})`;
}

function row(test) {
  const link = element("a", { href: `./#${test.id}`, textContent: "under way" });
  const cells = [
    test.person ?? "",
    new Date(test.started).toLocaleString(),
    String(test.answered),
    String(test.skipped),
    test.finished ? test.reason : link,
    ...(test.pass_chance === null ? [] : [decision(test)]),
    ...test.mean.map((mean, factor) => `${mean.toFixed(2)} ± ${test.sd[factor].toFixed(2)}`),
    test.fit === null ? "" : `${test.fit.toFixed(2)}${test.misfit ? ": does not fit" : ""}`,
  ];
  return element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
}

async function list() {
  const { total } = await (await get("tests?limit=1")).json();
  const { tests } = await (await get(`tests?offset=${Math.max(total - SHOWN, 0)}`)).json();
  const factors = (tests[0]?.factors ?? []).map((name) => `Trait ${name} ± sd`);
  const decides = tests[0]?.pass_chance == null ? [] : ["Decision (chance of passing)"];
  const titles = ["Person", "Started", "Answers", "Skips", "End", ...decides, ...factors, "Person fit"];
  byId("tests").replaceChildren(
    element("caption", { textContent: `${tests.length} of ${total} test(s), newest first` }),
    element("tr", {}, ...titles.map((textContent) => element("th", { scope: "col", textContent }))),
    ...tests.reverse().map(row),
  );
}

async function download(name) {
  const href = URL.createObjectURL(await (await get(name)).blob());
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

byId("form").addEventListener("submit", (event) => {
  event.preventDefault();
  complain("");
  const name = event.submitter?.value;
  (name ? download(name) : list()).catch((error) => {
    complain(error.status === 401 ? "That is not the token." : error.message);
  });
});
