// The jobs' screen: a form and its command, and beside them progress, curves and the outcome.

import { axis, colourOf, draw, loaded, plain } from "./charts.js";
import { $, doing, duration, el, rebuild, reconcile, showCommand, showShare, write } from "./dom.js";
import { makeField } from "./fields.js";
import { showOutcome } from "./outcome.js";
import { ask, on, state } from "./server.js";

const ENDINGS = { done: "is done", cancelled: "was stopped", failed: "has failed" };
const EXAMPLES = { vary: "waveform.bias_db=4:2:14\nframe.scheme=otfs,ofdm", manual: "distance_m=0.5,1" };
const typed = {}; // By job and key: what the user has put in place of the form's own values.

const jobs = () => state.actions.filter((action) => action.name !== "dry-run");
const chosen = () => jobs().find(({ name }) => name === (state.job ?? state.running?.action)) ?? jobs()[0];
const options = () => Object.fromEntries([...$("#job-fields").children].map((node) => [node.dataset.key, node.text()]));

async function preview() {
  const { command, error } = await ask("preview", { action: chosen().name, options: options() });
  showCommand($("#job-command"), command);
  write($("#job-error"), error ?? "");
}

function makeChoice({ name, title }) {
  const node = el("a", { href: `#jobs/${name}` }, title);
  node.update = () => (node.ariaCurrent = name === state.job ? "true" : null);
  return node;
}

let shownJob;
function showForm() {
  if (state.screen !== "jobs") return;
  const job = chosen(), record = state[`record:${job.name}`];
  state.job = job.name;
  if (job.name !== shownJob) $("#job-fields").replaceChildren();
  shownJob = job.name;
  // A job that is under way, or can be resumed, shows its own options, also in another tab.
  const { out, ...kept } = record?.options ?? {};
  const own = { ...kept, ...(out && record.status !== "done" && { out }), ...typed[job.name] };
  const fields = job.fields.map((field) => ({ ...field, value: own[field.key] ?? field.value, placeholder: EXAMPLES[field.key] && `such as ${EXAMPLES[field.key]}` }));
  reconcile($("#job-choice"), jobs().map((each) => ({ ...each, key: each.name })), makeChoice);
  reconcile($("#job-fields"), fields, (field) => makeField(field));
  write($("#job-summary"), job.summary);
  write($("#job-start"), `Start ${job.name}`);
  preview();
}

function showProgress() {
  if (state.screen !== "jobs") return;
  const job = chosen(), record = state[`record:${job.name}`];
  const running = state.running?.action === job.name && !state.lost ? state.running : null;
  const unknown = state.lost && record?.status === "running" ? "was running when the server was lost" : "has not run yet";
  write($("#job-status"), `${job.title} ${running ? doing(running) : (ENDINGS[record?.status] ?? unknown)}`);
  for (const id of ["#job-progress", "#job-time", "#cancel"]) $(id).hidden = !running;
  $("#job-start").ariaDisabled = state.lost || state.running ? "true" : null; // It keeps the focus.
  if (!running) return;
  const share = running.share === null ? "" : `${Math.floor(100 * running.share)}%, `;
  write($("#job-time"), share + duration(running.elapsed_s));
  showShare($("#job-progress"), running.share);
}

function showRecord() {
  if (state.screen !== "jobs") return;
  const record = state[`record:${chosen().name}`], notes = $("#notes");
  const isAtEnd = notes.scrollTop + notes.clientHeight >= notes.scrollHeight - 4;
  showOutcome($("#job-outcome"), record);
  $("#job-stale").hidden = !record || record.bench === state.bench.commands.live;
  write($("#job-stale"), record ? `Stale: the bench has changed since. This is from: ${record.command}` : "");
  notes.hidden = !record?.notes.length;
  rebuild(notes, record?.notes, () => (record?.notes ?? []).map(([text, warns]) => el("li", { className: warns ? "warns" : "" }, text)));
  if (isAtEnd) notes.scrollTop = notes.scrollHeight;
}

// A point without an error has no place on a log scale, so a triangle shows its upper bound.
function traceOf({ x, y, bound }, index, isRate) {
  const isBound = y.map((value) => isRate && value === 0);
  const marker = { size: 8, color: colourOf(index), symbol: isBound.map((is) => (is ? "triangle-down-open" : "circle")) };
  const heights = y.map((value, n) => (isBound[n] ? bound[n] : value));
  return { type: "scatter", mode: "lines+markers", x: x.map(plain), y: heights, marker, line: { color: colourOf(index), width: 1.5 } };
}

async function showCurves() {
  await loaded;
  const curves = state.screen === "jobs" && chosen().name === "sweep" && state.curves;
  $("#curves").hidden = !curves;
  if (!curves) return;
  $("#curves").dataset.points = curves.n_points;
  [...$("#curves").children].forEach((figure, n) => {
    const plot = curves.plots[n];
    figure.hidden = !plot;
    if (!plot) return;
    const bounds = plot.is_rate && plot.curves.some((curve) => curve.y.includes(0)) ? " (▽ no error: its upper bound)" : "";
    write(figure.querySelector("b"), plot.label + bounds + (curves.n_hidden ? `, less ${curves.n_hidden} curves` : ""));
    draw(figure, {
      traces: plot.curves.map((curve, index) => traceOf(curve, index, plot.is_rate)),
      legend: plot.curves.map((curve, index) => [curve.name, colourOf(index)]).filter(([name]) => name),
      layout: {
        margin: { l: 48, r: 14, t: 4, b: 42 },
        xaxis: axis({ type: curves.x_scale, title: { text: plain(curves.x_label) }, exponentformat: "none", automargin: true }),
        yaxis: axis(plot.is_rate ? { type: "log", exponentformat: "power", minexponent: 1, dtick: 1 } : {}),
      },
    });
  });
}

on(["screen", "actions", "bench"], showForm);
on(["screen", "running", "connected"], showProgress);
on(["screen", "curves"], showCurves);
on(["screen", "bench"], showRecord);
let listened = false;
on(["actions"], () => {
  if (!listened) on(jobs().map(({ name }) => `record:${name}`), () => [showProgress(), showRecord()]);
  listened = true;
});
addEventListener("resize", showCurves);

$("#job-form").oninput = (event) => {
  const node = event.target.closest(".field");
  (typed[chosen().name] ??= {})[node.dataset.key] = node.text();
  preview();
};
$("#job-form").onsubmit = async (event) => {
  event.preventDefault();
  const { name } = chosen();
  const { error } = await ask("start", { action: name, options: options() });
  write($("#job-error"), error ?? "");
  if (!error) delete typed[name];
};
$("#cancel").onclick = () => ask("stop");
