// Turns the forms into commands. A button's value is the command, and its form's fields are the arguments.

const reply = document.getElementById("reply");
const gains = document.querySelector("#gains textarea");
let shownRun = null;
let actuators = [];
let shownModel = null;
let shownSnapshots = null;
let earlier = Promise.resolve(); // commands go one at a time, so that none overtakes another

function argument(field) {
  const text = field.value.trim();
  // A null removes the law of each channel that the text leaves out.
  if (field === gains) return { ...Object.fromEntries(actuators.map((name) => [name, null])), ...JSON.parse(text) };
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
  if (form.id === "fault") form.elements.part.value = form.kind.selectedOptions[0].parentElement.label;
}

export function wireControls() {
  for (const form of document.forms) {
    form.addEventListener("submit", send);
    form.kind?.addEventListener("change", () => showFieldsOfKind(form));
    if (form.kind) showFieldsOfKind(form);
  }
}

// Updates the forms from a frame. Text that the user has typed is replaced only when the plant's gains change.
export function updateControls(frame) {
  const { stats } = frame;
  shownRun = frame.run;
  actuators = frame.actuators;
  const controller = stats?.controller;
  document.getElementById("gains").disabled = !controller?.tunable;
  const channels = Object.entries(controller?.model ?? {}).map(([name, law]) => `"${name}": ${JSON.stringify(law)}`);
  const model = channels.length ? `{${channels.join(",\n ")}}`.replaceAll(/([,:])(?=\S)/g, "$1 ") : "";
  if (model !== shownModel) gains.value = shownModel = model;
  const snapshots = stats?.snapshots ?? [];
  if (JSON.stringify(snapshots) !== shownSnapshots) {
    shownSnapshots = JSON.stringify(snapshots);
    document.getElementById("snapshots").replaceChildren(...snapshots.map((name) => new Option(name)));
  }
}
