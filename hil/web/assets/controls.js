// Turns the forms into commands. A button's value is the command, and its form's fields are the arguments.

const reply = document.getElementById("reply");
const gains = document.querySelector("#gains textarea");
let shownRun = null;
let rig = { has: [], sensors: [], actuators: [], laws: [] };
let shownModel = null;
let shownParts = [];
let shownSnapshots = null;
let earlier = Promise.resolve(); // commands go one at a time, so that none overtakes another

function argument(field) {
  const text = field.value.trim();
  // A null removes each channel's law, and the feedback blocks, if the text leaves them out.
  if (field === gains) return { ...Object.fromEntries([...rig.laws, ...shownParts].map((name) => [name, null])), ...JSON.parse(text) };
  return "text" in field.dataset || !Number.isFinite(Number(text)) ? text : Number(text);
}

function showReply(text, failed) {
  reply.textContent = text;
  reply.className = failed ? "error" : "";
}

function send(event) {
  event.preventDefault();
  const request = { command: event.submitter.value, run: shownRun };
  try {
    for (const field of event.target.querySelectorAll("[name]")) {
      if (field.value.trim() && !field.hidden) request[field.name] = argument(field);
    }
  } catch (error) {
    return showReply(`The gains are not valid JSON: ${error.message}`, true);
  }
  earlier = earlier.then(() => post(request));
}

async function post(request) {
  showReply(`${request.command}…`, false);
  try {
    const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(request) };
    const { error, message, warnings = [] } = await (await fetch("command", options)).json();
    showReply(error ?? [message, ...warnings.map((warning) => `warning: ${warning}`)].join("\n"), error || warnings.length);
  } catch {
    showReply("The dashboard's server did not answer.", true);
  }
}

function showFieldsOfKind(form) {
  for (const field of form.querySelectorAll("[data-kinds]")) field.hidden = !field.dataset.kinds.split(" ").includes(form.kind.value);
  const { part, channel, target, actuator } = form.elements;
  if (form.id === "fault") {
    part.value = form.kind.selectedOptions[0].parentElement.label;
    const names = rig[`${part.value}s`] ?? [];
    offer(channel, [...(names.length > 1 ? [[`every ${part.value}`, ""]] : []), ...names.map((name) => [name, name])]);
  } else {
    actuator.hidden = target.value !== "voltage";
    offer(actuator, rig.actuators.map((name) => [name, name]));
  }
}

// Fills a list with pairs of a text and a value. The user's choice stays if the list still has it.
function offer(select, choices) {
  const chosen = select.value;
  select.replaceChildren(...choices.map(([text, value]) => new Option(text, value, false, value === chosen)));
}

// Hides each chart, control and choice that needs something which the rig does not have.
function matchRig(features) {
  rig = features;
  for (const element of document.querySelectorAll("[data-needs]")) {
    element.hidden = !rig.has.includes(element.dataset.needs);
    if (element.closest("select")) element.disabled = element.hidden;
  }
  for (const form of document.forms) {
    for (const select of form.querySelectorAll("select")) {
      const offered = [...select.options].filter((option) => !option.closest("[hidden]:is(option, optgroup)"));
      if (offered.length && !offered.includes(select.selectedOptions[0])) offered[0].selected = true;
    }
    if (form.kind) showFieldsOfKind(form);
  }
}

export function wireControls() {
  for (const form of document.forms) {
    form.addEventListener("submit", send);
    for (const name of ["kind", "target"]) form.elements[name]?.addEventListener("change", () => showFieldsOfKind(form));
    if (form.kind) showFieldsOfKind(form);
  }
}

// Updates the forms from a frame. Text that the user has typed is replaced only when the plant's gains change.
export function updateControls(frame) {
  const { stats } = frame;
  shownRun = frame.run;
  if (JSON.stringify(frame.rig) !== JSON.stringify(rig)) matchRig(frame.rig);
  const controller = stats?.controller;
  document.getElementById("gains").disabled = !controller?.tunable;
  shownParts = Object.keys(controller?.model ?? {});
  document.getElementById("gains").hidden = !rig.laws.length && !shownParts.length;
  const channels = Object.entries(controller?.model ?? {}).map(([name, law]) => `"${name}": ${JSON.stringify(law)}`);
  const model = channels.length ? `{${channels.join(",\n ")}}`.replaceAll(/([,:])(?=\S)/g, "$1 ") : "";
  if (model !== shownModel) gains.value = shownModel = model;
  const snapshots = stats?.snapshots ?? [];
  if (JSON.stringify(snapshots) !== shownSnapshots) {
    shownSnapshots = JSON.stringify(snapshots);
    document.getElementById("snapshots").replaceChildren(...snapshots.map((name) => new Option(name)));
  }
}
