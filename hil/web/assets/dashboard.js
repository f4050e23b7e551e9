// Asks the server for frames in an endless loop, and shows the run's state. Text from the run is never parsed as HTML.

import { updateControls, wireControls } from "./controls.js";
import { draw, embedCharts, matchChannels } from "./scopes.js";

const FRAME_MS = 20;
const REST_PER_DRAW = 2; // a slow machine draws fewer frames, and leaves its cores to the tick
const TWO_PAINTS_MS = 33;
const RETRY_MS = 500;
const PATIENCE_MS = 3000;
const STATES = { running: ["live", "good"], paused: ["paused", "idle"], waiting: ["waiting for a controller", "idle"] };

const element = (id) => document.getElementById(id);
const shown = new Map();

function badge(id, text, tone) {
  Object.assign(element(id), { textContent: text, className: `badge ${tone}`, hidden: !text });
}

function showState(text, tone, current) {
  badge("state", text, tone);
  document.body.classList.toggle("stale", tone === "bad");
  element("controls").disabled = !current;
}

// Rows are [heading, text, class]. A table that has not changed is left alone, so that its text can be selected.
function fill(table, rows) {
  if (shown.get(table) === JSON.stringify(rows)) return;
  shown.set(table, JSON.stringify(rows));
  table.replaceChildren();
  for (const [heading, text, className = ""] of rows) {
    const row = Object.assign(table.insertRow(), { className });
    row.appendChild(document.createElement("th")).textContent = heading;
    row.insertCell().textContent = text;
  }
}

function percentiles({ p50, p99, max, count }) {
  return count ? `p50 ${p50.toFixed(0)}, p99 ${p99.toFixed(0)}, max ${max.toFixed(0)} µs` : "not measured";
}

function healthRows({ stats, lost, rig }) {
  const counted = (heading, count, more = "") => [heading, `${count}${more}`, count ? "error" : ""];
  const dropped = Object.entries({ ...stats.dropped, dashboard: lost }).filter(([, count]) => count);
  return [
    ["controller", stats.controller?.name ?? "none"],
    ...Object.entries(stats.controller?.channels ?? {}).map(([name, { verdict, min_real_part: margin }]) => [
      `${name} channel`,
      margin === null ? verdict : `${verdict}, Re G ≥ ${margin.toExponential(2)}`,
      verdict === "spr" ? "" : "error",
    ]),
    ...(rig.has.includes("beam") ? [["tip mass", `${stats.tip_mass} kg`]] : []),
    ["faults", stats.faults.join(", ") || "none", stats.faults.length ? "error" : ""],
    counted("missed answers", stats.missed_replies, ` of ${stats.tick}`),
    counted("overruns", stats.overruns),
    ["round trip", percentiles(stats.round_trip_us)],
    ["tick lateness", percentiles(stats.lateness_us)],
    ["sessions", stats.sessions],
    counted("rejected messages", stats.rejected_messages),
    ["dropped ticks", dropped.map(([name, count]) => `${name} ${count}`).join(", ") || "0", dropped.length ? "error" : ""],
    ...stats.errors.map((error) => ["output", error, "error"]),
  ];
}

function showVerdict(stats) {
  if (!stats || stats.state === "waiting") badge("verdict", "", "");
  else if (!stats.controller) badge("verdict", "no controller", "bad");
  else if (stats.model_mismatch) badge("verdict", "departs from its model", "bad");
  else if (!stats.verified) badge("verdict", "unverified", "idle");
  else badge("verdict", (stats.controller.proof ?? "spr") === "spr" ? "verified SPR" : "verified stable", "good");
}

function show(frame, window) {
  if (!frame.run) return showState(`no plant at ${frame.endpoint}`, "bad", false);
  const { stats } = frame;
  if (frame.ended) showState(frame.ended, "bad", false);
  else if (frame.stale) showState(`stale: no data for ${frame.age.toFixed(0)} s`, "bad", true);
  else showState(...(STATES[stats?.state] ?? ["connecting", "idle"]), true);
  const pace = frame.lockstep ? ", in lockstep" : "";
  element("run").textContent = `${frame.name} at ${Number((1 / frame.time_step).toPrecision(6))} Hz, ${frame.coupling}${pace}`;
  element("clock").textContent = stats ? `t = ${stats.time.toFixed(3)} s, tick ${stats.tick}` : "";
  showVerdict(stats);
  updateControls(frame);
  badge("faults", stats?.faults.length ? "faults injected" : "", "bad");
  fill(element("health"), stats ? healthRows(frame) : []);
  fill(element("events").firstChild, frame.events.sort((a, b) => b.time - a.time || b.number - a.number).map(({ time, kind, message }) => [`${time.toFixed(3)} s`, message, kind]));
  draw(frame, window);
}

const sleep = (milliseconds) => new Promise((wake) => setTimeout(wake, milliseconds));

wireControls();
await embedCharts();
for (;;) {
  const window = Number(element("window").value);
  const options = { signal: AbortSignal.timeout(PATIENCE_MS) };
  const frame = await fetch(`frame?window=${window}`, options).then((response) => response.json()).catch(() => null);
  const began = performance.now();
  try {
    if (frame?.run) await matchChannels(frame);
    if (frame) show(frame, window);
    else showState("stale: the dashboard's server does not answer", "bad", false);
  } catch (error) {
    showState("stale: the data could not be drawn", "bad", false);
    reportError(error);
  }
  for (let paints = 0; paints < 2; paints++) await new Promise(requestAnimationFrame); // a hidden tab asks for nothing
  const rest = REST_PER_DRAW * (performance.now() - began - TWO_PAINTS_MS);
  await sleep(frame ? Math.min(Math.max(rest, FRAME_MS), RETRY_MS) : RETRY_MS);
}
