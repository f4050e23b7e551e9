// Draws frames into the figures that the server has laid out.

const TIME_CHARTS = {
  deflection: ["tip_deflection", "planned_deflection"],
  angle: ["tip_angle", "planned_angle"],
  voltage: ["voltage_angle", "voltage_deflection"],
};
const LOG_CHARTS = { energy: ["beam_energy", "total_energy"], spectrum: ["amplitude"] };
const TIMING_MS = 1000;
// A scale falls no lower than this share of the largest value, so that a beam at rest looks at rest. The largest value
// starts at the rig's ordinary size, because a page that is opened late has not seen the beam move.
const QUIET = 0.02;
const DECADES = 1e-8;

const models = new Map();
let largest = {};
let run = null;
let timingDrawn = -TIMING_MS;

export async function embedCharts() {
  for (const item of await (await fetch("charts.json")).json()) await Bokeh.embed.embed_item(item);
  for (const document of Bokeh.documents) {
    for (const model of document.all_models) if (model.name) models.set(model.name, model);
  }
}

function doubles(packed) {
  return new Float64Array(Uint8Array.from(atob(packed), (letter) => letter.charCodeAt(0)).buffer);
}

function peak(...arrays) {
  let found = 0;
  for (const values of arrays) for (const value of values) if (Math.abs(value) > found && isFinite(value)) found = Math.abs(value);
  return found;
}

function remember(name, value) {
  return (largest[name] = Math.max(largest[name] ?? 0, value));
}

// A new range costs a layout and new data a repaint, so neither is given to Bokeh unless it would show.
function setRange(name, start, end) {
  const range = models.get(name);
  if (start < end && (start !== range.start || end !== range.end)) range.setv({ start, end });
}

function setData(name, data, unseen = 0) {
  const source = models.get(name);
  const alike = ([key, values]) => {
    const old = source.data[key];
    const close = (value, index) => Object.is(value, old[index]) || Math.abs(value - old[index]) <= (key === "x" ? 1e-9 : unseen);
    return old.length === values.length && values.every(close);
  };
  if (!Object.entries(data).every(alike)) source.data = data;
}

// Scales come in steps, as on an oscilloscope.
function roundedUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return value > 0 ? decade * ([1, 1.5, 2, 3, 5].find((step) => step * decade >= value) ?? 10) : 1;
}

// Returns a change too small to see.
function setSymmetric(name, reach) {
  const scale = 1.1 * roundedUp(Math.max(reach, QUIET * remember(name, reach)));
  setRange(`${name}.y`, -scale, scale);
  return scale / 500;
}

function setDecades(name, reach) {
  const top = roundedUp(1.5 * remember(name, reach));
  setRange(`${name}.y`, top * DECADES, top);
  return top * DECADES;
}

function drawBeam({ places, shapes }, tipReach) {
  if (!shapes.length) return;
  const x = [...places];
  const y = shapes.at(-1);
  const along = (pick) => x.map((_, index) => pick(...shapes.map((shape) => shape[index])));
  const unseen = setSymmetric("beam", Math.max(peak(...shapes), tipReach));
  setRange("beam.x", 0, 1.05 * x.at(-1));
  setData("shape", { x, y }, unseen);
  // The recent shapes show the motion even at an instant when the beam is straight. A NaN separates two of them.
  setData("trail", { x: shapes.flatMap(() => [...x, NaN]), y: shapes.flatMap((shape) => [...shape, NaN]) }, unseen);
  setData("tip", { x: x.slice(-1), y: y.slice(-1) }, unseen);
  setData("swept", { x, low: along(Math.min), high: along(Math.max) }, unseen);
}

function drawTiming(bars) {
  const all = (key) => Object.values(bars).flatMap((bar) => bar[key]);
  for (const [name, bar] of Object.entries(bars)) setData(name, bar);
  setRange("timing.x", Math.min(1, ...all("left")), roundedUp(Math.max(1000, ...all("right"))));
  setRange("timing.y", 0.5, roundedUp(1.5 * Math.max(5, ...all("top"))));
}

export function draw(frame, window) {
  if (frame.run !== run) [run, largest] = [frame.run, { ...frame.scales }];
  const series = {};
  for (const [name, { x, y }] of Object.entries(frame.series)) series[name] = { x: doubles(x), y: doubles(y) };
  const reach = (names) => peak(...names.map((name) => series[name].y));

  for (const [chart, names] of Object.entries(TIME_CHARTS)) {
    const unseen = setSymmetric(chart, reach(names));
    for (const name of names) setData(name, series[name], unseen);
  }
  for (const [chart, names] of Object.entries(LOG_CHARTS)) {
    const floor = setDecades(chart, reach(names)) / 10;
    for (const name of names) setData(name, { x: series[name].x, y: series[name].y.map((y) => Math.max(y, floor)) }, floor);
  }
  for (const chart of [...Object.keys(TIME_CHARTS), "energy"]) setRange(`${chart}.x`, -window, 0);
  setRange("spectrum.x", 1 / window, 0.5 / frame.time_step);
  setData("missed", series.missed);
  drawBeam(frame, reach(["tip_deflection"]));
  if (performance.now() - timingDrawn > TIMING_MS) {
    timingDrawn = performance.now();
    drawTiming(frame.bars);
  }
}
