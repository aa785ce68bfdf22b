// The set-up screen: pick a bench, edit its keys, see its currents, and save it.

import { $, el, rebuild, reconcile, showCommand, tableRows, write } from "./dom.js";
import { makeField } from "./fields.js";
import { showOutcome } from "./outcome.js";
import { ask, on, publish, state } from "./server.js";

const BUILT_IN = {
  sim: "a simulated link",
  audio: "a sound card",
  virtual: "virtual instruments, to rehearse",
  lab: "your generator and scope",
  gnuradio: "a GNU Radio flowgraph",
};
const CURRENTS = {
  bias_a: "Bias current",
  swing_a: "Peak modulation current",
  worst_peak_a: "Peak, at worst",
  worst_mean_a: "Mean, at worst",
  worst_reverse_v: "Reverse, at worst",
  generator_offset_v: "Generator's offset",
  generator_amplitude_vpp: "Generator's amplitude",
};

const refusedFields = () => [...document.querySelectorAll("#set-up .field:has([aria-invalid])")];

// Some keys are valid only together. So what was refused is tried again beside each new value.
async function commit(key, text) {
  const refused = refusedFields().filter((node) => node.dataset.key !== key);
  const others = Object.fromEntries(refused.map((node) => [node.dataset.key, node.text()]));
  if (refused.length && !(await ask("edit", { texts: { ...others, [key]: text } })).error) {
    for (const node of refused) node.refuse();
    return undefined;
  }
  return (await ask("edit", { texts: { [key]: text } })).error;
}

function prepared(field) {
  const direction = field.key.match(/^audio\.(input|output)_device$/)?.[1];
  const usable = direction && (state.devices ?? []).filter((device) => device[`${direction}_channels`]);
  const choices = usable && { choices: ["", ...usable.map((device) => device.label)], unset: "The system's default" };
  return { ...field, ...choices, disabled: state.lost || Boolean(state.running) };
}

function makeGroup() {
  const [legend, fields] = [el("legend"), el("div", { className: "fields" })];
  const node = el("fieldset", {}, legend, fields);
  node.update = (group) => {
    write(legend, group.title);
    reconcile(fields, group.fields.map(prepared), (field) => makeField(field, { commit }));
  };
  return node;
}

// Its fields are built when it is opened.
function makeSection() {
  const [name, summary, fields] = [el("code"), el("span"), el("div", { className: "fields" })];
  const node = el("details", {}, el("summary", {}, name, summary), fields);
  let section;
  node.ontoggle = () => node.update(section);
  node.update = (next) => {
    if (next.search !== (section?.search ?? "")) node.open = Boolean(next.search);
    section = next;
    write(name, section.key ? `[${section.key}]` : "top level");
    write(summary, section.summary);
    const shown = node.open ? section.fields.map((field) => ({ ...prepared(field), label: field.key.split(".").at(-1) })) : [];
    reconcile(fields, shown, (field) => makeField(field, { commit }));
  };
  return node;
}

function showSections() {
  const typed = $("#search").value.trim().toLowerCase(), search = typed.length > 1 ? typed : "";
  const matches = (field) => `${field.key} ${field.help}`.toLowerCase().includes(search);
  const sections = state.bench.sections.map((each) => ({ ...each, search, fields: each.fields.filter(matches) }));
  reconcile($("#sections"), sections.filter((each) => each.fields.length), makeSection);
}

function showSources() {
  const { source, launched, built_in, edits } = state.bench;
  const files = [...new Set([launched, source, ...(state.folder?.benches ?? [])])].filter((name) => !built_in.includes(name));
  rebuild($("#source"), files, () => [
    el("optgroup", { label: "Built in" }, ...built_in.map((value) => el("option", { value }, BUILT_IN[value] ? `${value}: ${BUILT_IN[value]}` : value))),
    files.length && el("optgroup", { label: "Files in this folder" }, ...files.map((value) => el("option", { value }, value))),
  ]);
  const nEdits = Object.keys(edits).length;
  $("#source").value = source;
  $("#revert").hidden = !nEdits;
  write($("#revert"), `Undo ${nEdits} ${nEdits === 1 ? "edit" : "edits"}`);
}

function showCheck() {
  const { problem, currents, doubts, commands } = state.bench;
  $("#doubts").hidden = !doubts.length;
  write($("#doubts"), doubts.join("\n"));
  const verdict = currents.length ? "Every LED stays inside its limits." : "Nothing is missing. This bench declares no LED currents to check.";
  $("#problem").className = `note ${problem ? "bad" : "good"}`;
  write($("#problem"), problem ?? verdict);
  const keys = [...new Set([...Object.keys(CURRENTS), ...currents.flatMap(Object.keys)])].filter((key) => currents.some((led) => key in led));
  const title = (key) => CURRENTS[key] ?? key[0].toUpperCase() + key.slice(1).replace(/_[av]$/, "").replaceAll("_", " ");
  const rows = [["", ...currents.map((_, n) => `LED ${n + 1}`)], ...keys.map((key) => [title(key), ...currents.map((led) => led[key] ?? "")])];
  rebuild($("#currents"), currents, () => (currents.length ? tableRows(rows) : []));
  const record = state["record:dry-run"];
  const ownRecord = record?.command === commands["dry-run"] ? record : null; // Not one of other settings.
  showOutcome($("#dry-run-outcome"), ownRecord);
  showCommand($("#dry-run-command"), commands["dry-run"]);
  showCommand($("#save-command"), commands.save && `${commands.save} > bench.toml`, "In a terminal, then edit it");
}

let shownSource;
function show() {
  if (state.screen !== "set-up") return;
  const { bench, running } = state;
  if (bench.source !== shownSource) {
    for (const id of ["#first", "#sections"]) $(id).replaceChildren();
    $("#save-name").value = bench.source.endsWith(".toml") ? bench.source : "bench.toml";
    shownSource = bench.source;
  }
  $("#locked").hidden = !running;
  write($("#locked"), running ? `${running.title} is running. Stop it to change the set-up.` : "");
  for (const id of ["#source", "#revert", "#dry-run"]) $(id).disabled = state.lost || Boolean(running);
  $("#dry-run").disabled ||= Boolean(bench.problem);
  $("#sound").hidden = bench.backend !== "audio";
  if (bench.backend === "audio" && !state.devices) findDevices();
  showCommand($("#devices-command"), bench.commands.devices);
  showSources();
  reconcile($("#first"), bench.first, makeGroup);
  showSections();
  showCheck();
}

async function findDevices() {
  state.devices ??= [];
  const { devices = [], error } = await ask("devices");
  write($("#devices-error"), error ?? (devices.length ? "" : "No sound device was found. Plug one in."));
  publish({ devices });
}

async function choose(source, mayDropEdits) {
  const nEdits = Object.keys(state.bench.edits).length;
  if (mayDropEdits || !nEdits || confirm(`Drop ${nEdits} unsaved edit(s)?`)) {
    write($("#source-error"), (await ask("choose", { source })).error ?? "");
    for (const node of refusedFields()) node.remove();
    write($("#save-note"), "");
  }
  show();
}

async function save(force) {
  const name = $("#save-name").value;
  const { error, exists } = await ask("save", { name, force });
  $("#replace").hidden = !exists;
  $("#save-note").className = error ? "error" : "note good";
  write($("#save-note"), error ?? `Saved as ${name}, which the panel now uses.`);
}

let wasRunning;
on(["bench", "screen", "folder", "devices", "connected", "record:dry-run"], show);
on(["running"], () => {
  if (wasRunning !== state.running?.title) show();
  wasRunning = state.running?.title;
});
$("#search").oninput = showSections;
$("#source").onchange = () => choose($("#source").value, false);
$("#revert").onclick = () => choose(state.bench.source, true);
$("#rescan").onclick = findDevices;
$("#replace").onclick = () => save(true);
$("#save-name").oninput = () => ($("#replace").hidden = true);
$("#dry-run").onclick = async () => {
  const { error } = await ask("start", { action: "dry-run", options: {} });
  if (error) showOutcome($("#dry-run-outcome"), { status: "failed", text: error });
};
$("#save").onsubmit = (event) => {
  event.preventDefault();
  save(false);
};
$("#other").onsubmit = async (event) => {
  event.preventDefault();
  const [, key, text] = $("#other-key").value.match(/^\s*([^=]+?)\s*=(.*)$/) ?? [];
  const refusal = key ? await commit(key, text) : "Write it as KEY=VALUE.";
  write($("#other-error"), refusal ?? "");
  if (!refusal) $("#other-key").value = "";
};
