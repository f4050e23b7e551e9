// Draws frames into the figures that the server has laid out.

const TIP_CHARTS = { deflection: ["tip_deflection", "planned_deflection"], angle: ["tip_angle", "planned_angle"] };
const LOG_CHARTS = { energy: ["beam_energy", "total_energy"], spectrum: ["amplitude"] };
const CARD_TITLES = { voltage: "Voltages", reading: "Sensors", shunt: "Shunts" }; // by the first word of a chart's name
const TIMING_MS = 1000;
// A scale falls no lower than this share of the largest value, so that a beam at rest looks at rest. The largest value
// starts at the rig's ordinary size, because a page that is opened late has not seen the beam move.
const QUIET = 0.02;
const DECADES = 1e-8;

const models = new Map();
let largest = {};
let run = null;
let timingDrawn = -TIMING_MS;
let embedded = { channels: null, views: [] }; // the charts of the run's sensors, actuators and shunts

// Shows a Bokeh figure, and makes its data sources and ranges available by name.
async function embed(item, element) {
  const views = await Bokeh.embed.embed_item(item, element);
  for (const model of views.roots[0].model.document.all_models) if (model.name) models.set(model.name, model);
  return views;
}

// Replaces the charts of the sensors, actuators and shunts with those of the server's current run.
async function embedChannels() {
  const { channels, figures } = await (await fetch("channels.json")).json();
  for (const views of embedded.views) {
    Bokeh.documents.splice(Bokeh.documents.indexOf(views.roots[0].model.document), 1);
    views.clear();
  }
  embedded = { channels: null, views: [] };
  const sensors = document.getElementById("sensors");
  sensors.replaceChildren();
  document.getElementById("voltage").parentElement.hidden = !("voltage" in figures);
  models.delete("missed"); // a rig without actuators has no chart to mark them in
  for (const [name, item] of Object.entries(figures)) {
    if (name !== "voltage") {
      sensors.append(document.getElementById("channel-card").content.cloneNode(true));
      sensors.lastChild.firstChild.textContent = CARD_TITLES[name.match(/^[a-z]+/)[0]];
    }
    const element = name === "voltage" ? document.getElementById(name) : sensors.lastChild.lastChild;
    embedded.views.push(await embed(item, element));
  }
  embedded.channels = JSON.stringify(channels);
}

export async function embedCharts() {
  for (const item of await (await fetch("charts.json")).json()) await embed(item);
  await embedChannels();
}

// Makes sure that the page has a curve for each channel of the frame's run.
export async function matchChannels(frame) {
  if (JSON.stringify(frame.channels) !== embedded.channels) await embedChannels();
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

// A new range costs a layout, and new data costs a repaint. Bokeh gets neither unless the change would be visible.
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

// Sets a chart's y range symmetrically about zero. Returns the size of a change that is too small to see.
function setSymmetric(name, reach) {
  const scale = 1.1 * roundedUp(Math.max(reach, QUIET * remember(name, reach)));
  setRange(`${name}.y`, -scale, scale);
  return scale / 500;
}

// Sets the y range of a logarithmic chart. Returns its lower end.
function setDecades(name, reach) {
  const top = roundedUp(1.5 * remember(name, reach));
  setRange(`${name}.y`, top * DECADES, top);
  return top * DECADES;
}

function drawBeam({ places, shapes }, tipReach) {
  if (!shapes.at(-1)?.length) return;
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
  if (frame.run !== run) {
    run = frame.run;
    largest = { ...frame.scales };
  }
  const timeCharts = { ...TIP_CHARTS };
  for (const [chart, curves] of Object.entries(frame.channels)) timeCharts[chart] = Object.keys(curves);
  const series = {};
  for (const [name, { x, y }] of Object.entries(frame.series)) series[name] = { x: doubles(x), y: doubles(y) };
  const reach = (names) => peak(...names.map((name) => series[name].y));

  for (const [chart, names] of Object.entries(timeCharts)) {
    const unseen = setSymmetric(chart, reach(names));
    for (const name of names) setData(name, series[name], unseen);
  }
  for (const [chart, names] of Object.entries(LOG_CHARTS)) {
    const floor = setDecades(chart, reach(names)) / 10;
    for (const name of names) setData(name, { x: series[name].x, y: series[name].y.map((y) => Math.max(y, floor)) }, floor);
  }
  for (const chart of [...Object.keys(timeCharts), "energy"]) setRange(`${chart}.x`, -window, 0);
  setRange("spectrum.x", 1 / window, 0.5 / frame.time_step);
  models.get("spectrum.axis").axis_label = frame.spectrum_axis;
  if (models.has("missed")) setData("missed", series.missed);
  drawBeam(frame, reach(["tip_deflection"]));
  if (performance.now() - timingDrawn > TIMING_MS) {
    timingDrawn = performance.now();
    drawTiming(frame.bars);
  }
}
