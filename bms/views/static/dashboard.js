// Lays out what the server has put into words. Text only ever enters the page as text nodes.

import { makeCharts } from "./charts.js";

const POLL_MS = 1000;
const SILENT_MS = 4000;
const RUNS_MS = 15000;
// A least span keeps the noise of an even pack from taking the full colours.
const QUANTITIES = {
  voltage_v: { scale: 1, decimals: 3, unit: "V", leastSpan: 0.02 },
  temp_c: { scale: 1, decimals: 1, unit: "°C", leastSpan: 2 },
  capacity_ah: { scale: 1, decimals: 3, unit: "Ah", leastSpan: 0.02 },
  resistance_ohm: { scale: 1000, decimals: 1, unit: "mΩ", leastSpan: 0.002 },
};

const byId = (id) => document.getElementById(id);
const drawCharts = makeCharts(byId("charts"));
const filled = new Map();
let view = null;
let answeredMs = Date.now();
let runsDueMs = 0;
let chosenCell = null;

function make(name, className, ...content) {
  const element = document.createElement(name);
  element.className = className;
  element.append(...content);
  return element;
}

/** Replace a list only when it has changed, so that text can be selected and links clicked. */
function fill(id, items, draw, ifEmpty = "") {
  const content = JSON.stringify([items, ifEmpty]);
  if (filled.get(id) === content) return;
  filled.set(id, content);
  byId(id).replaceChildren(...(items.length ? items.map(draw) : ifEmpty ? [make("small", "", ifEmpty)] : []));
}

function figure(key, value, withUnit = false) {
  const { scale, decimals, unit } = QUANTITIES[key];
  return value === null ? "--" : (value * scale).toFixed(decimals) + (withUnit ? ` ${unit}` : "");
}

function describeCell(cell) {
  const figures = Object.keys(QUANTITIES).filter((key) => cell[key] !== null).map((key) => figure(key, cell[key], true));
  const parts = [...figures, cell.bleeding && "bleeding", cell.remark].filter(Boolean);
  return `Cell ${cell.number}: ${parts.join(", ") || "stale"}`;
}

function showCells(cells) {
  for (const option of byId("quantity").options) {
    option.hidden = option.index > 1 && !option.selected && cells.every((cell) => cell[option.value] === null);
  }
  const key = byId("quantity").value;
  const values = cells.map((cell) => cell[key]).filter((value) => value !== null);
  const middle = (Math.min(...values) + Math.max(...values)) / 2;
  const half = Math.max(Math.max(...values) - middle, QUANTITIES[key].leastSpan / 2);
  fill("cells", cells.map((cell) => cell.number), (number) => {
    const button = make("button", "", make("small", "", number), make("span", ""));
    button.onclick = () => {
      chosenCell = number;
      showCells(view.cells);
    };
    return button;
  });
  cells.forEach((cell, index) => {
    const button = byId("cells").children[index];
    const apart = cell[key] === null ? 0 : (cell[key] - middle) / half;
    button.className = [cell.tone, cell.bleeding && "bleeding", cell.number === chosenCell && "chosen"].filter(Boolean).join(" ");
    button.style.setProperty("--hue", apart < 0 ? "var(--low)" : "var(--high)");
    button.style.setProperty("--share", `${Math.min(Math.abs(apart), 1) * 100}%`);
    button.lastChild.textContent = figure(key, cell[key]);
    button.title = describeCell(cell);
  });
  const scale = [figure(key, middle - half), make("i", "ramp"), figure(key, middle + half, true), make("span", "", make("i", "dash"), "bleeding")];
  const rings = Object.entries({ warn: "outlier", bad: "fault" })
    .filter(([tone]) => cells.some((cell) => cell.tone === tone))
    .map(([tone, meaning]) => make("span", "", make("i", `ring ${tone}`), meaning));
  byId("key").replaceChildren(...(values.length ? [...scale, ...rings] : ["No reading"]));
  const chosen = cells[chosenCell - 1];
  byId("cell").textContent = chosen ? describeCell(chosen) : cells.length ? "Choose a cell to see all its figures." : "";
}

function show(next) {
  const [state, tone] = next.state;
  if (state !== view?.state[0]) runsDueMs = 0;
  view = next;
  document.title = [state, view.pack || "bench-bms"].join(" · ");
  if (byId("state").textContent !== state) byId("state").textContent = state;
  byId("state").className = tone;
  byId("pack").textContent = byId("pack").title = view.pack;
  byId("simulated").hidden = !view.simulated;
  byId("updated").textContent = tone === "stale" ? "not live" : `live, ${new Date(answeredMs).toLocaleTimeString([], { hour12: false })}`;
  byId("charts").className = tone === "stale" ? "old" : "";
  fill("alerts", view.alerts, ([text, kind]) => make("p", kind, text));
  fill("notes", view.notes, ([text, kind]) => make("p", kind, text));
  fill("facts", view.facts, (fact) => make("div", fact.tone, make("h3", "", fact.label), make("b", "", fact.value), make("small", "", fact.detail)));
  fill("events", view.events, ([ago, [text, kind]]) => make("div", kind, make("small", "", ago), make("span", "", text)), "None yet.");
  showCells(view.cells);
  drawCharts(view.history, view.span_s);
}

/** The server marks what is stale. This is for when the server itself, or the tunnel to it, has gone. */
function checkSilence() {
  if (Date.now() - answeredMs < SILENT_MS) return;
  const since = new Date(answeredMs).toLocaleString([], { hour12: false });
  const blank = { voltage_v: null, temp_c: null, capacity_ah: null, resistance_ohm: null, bleeding: false, remark: "", tone: "stale" };
  show({
    pack: view?.pack ?? "",
    simulated: view?.simulated,
    state: ["NO CONTACT", "stale"],
    alerts: [[`STALE: this page has heard nothing from bms dashboard since ${since}. A charge may still be going on; check with bms ctl status.`, "bad"]],
    facts: (view?.facts ?? []).map(({ label }) => ({ label, value: "--", detail: "", tone: "stale" })),
    cells: (view?.cells ?? []).map(({ number }) => ({ number, ...blank })),
    events: (view?.events ?? []).map(([, line]) => ["earlier", line]),
    notes: [],
    history: { time_s: [] },
    span_s: view?.span_s ?? 600,
  });
}

function drawRun(run) {
  if (typeof run === "string") return make("small", "", run);
  const link = make("a", "", run.started ?? run.name);
  link.href = `report?${new URLSearchParams({ run: run.name })}`;
  link.target = "_blank";
  link.title = "Open this run's report";
  const about = [run.pack, run.strategy].filter(Boolean).join(", ");
  return make(
    "div",
    "",
    make("span", "", link, make("small", "", run.name)),
    make("span", "", about, " ", run.simulated ? make("mark", "", "Simulated") : "", make("small", "", run.note ?? "")),
    make("span", "", make("b", run.tone, run.outcome), " ", run.totals ?? "", make("small", "", run.reason)),
  );
}

async function ask(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(SILENT_MS) });
  if (!reply.ok) throw new Error(`${path}: ${reply.status}`);
  return reply.json();
}

async function poll() {
  try {
    const next = await ask(`api/now?span=${byId("span").value}`);
    answeredMs = Date.now();
    show(next);
    if (Date.now() >= runsDueMs) {
      runsDueMs = Date.now() + RUNS_MS;
      ask("api/runs").then(showRuns, () => (runsDueMs = 0));
      ask("api/health").then(showHealth, console.debug);
    }
  } catch (error) {
    console.warn(error);
    checkSilence();
  }
  setTimeout(poll, POLL_MS);
}

function showRuns({ runs, unlisted, problem }) {
  const more = unlisted ? [`${unlisted} older runs are not listed; bms report opens any of them.`] : [];
  fill("runs", [...runs, ...more], drawRun, problem || "None yet.");
}

function showHealth({ verdicts, picture }) {
  fill("verdicts", verdicts, (text) => make("p", "", text));
  byId("health").hidden = !picture;
  if (picture && byId("health").src !== picture) byId("health").src = picture;
}

byId("quantity").onchange = () => view && showCells(view.cells);
// A tab that was asleep shows old readings until its next answer.
document.addEventListener("visibilitychange", () => document.hidden || checkSilence());
setInterval(() => document.hidden || checkSilence(), POLL_MS);
poll();
