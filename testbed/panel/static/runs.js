// The stored runs of the starting folder, each with its report.

import { $, el, rebuild, tableRows, write } from "./dom.js";
import { reportLink } from "./outcome.js";
import { ask, on, state } from "./server.js";

function row(run) {
  const name = el("div", {}, el("b", {}, run.name), ...(run.labels ?? []).map((label) => el("p", { className: "help" }, label)));
  if (run.error) return [name, run.when, "", el("span", { className: "error" }, run.error), "", "", ""];
  const points = `${run.points}${run.failed ? `, ${run.failed} failed` : ""}`;
  return [name, run.when, run.backend, run.varied.join(", ") || "nothing", points, reportLink(run), el("code", {}, run.command)];
}

on(["folder"], () => {
  const { root, runs, is_cut } = state.folder;
  const heads = ["Folder", "Changed", "Backend", "Varied", "Points", "Report", "In a terminal"];
  const note = runs.length ? "A report takes some seconds to draw, the first time." : "There is none yet. A sweep under Jobs stores one.";
  write($("#folder"), `In ${root}, down to three levels${is_cut ? ", and only the newest" : ""}. ${note}`);
  rebuild($("#run-list"), runs, () => (runs.length ? tableRows([heads, ...runs.map(row)]) : []));
});

// The folder may have changed: another screen is opened, or a job has ended.
let wasRunning = false;
on(["screen"], () => state.screen !== "live" && ask("look"));
on(["running"], () => {
  if (wasRunning && !state.running) ask("look");
  wasRunning = Boolean(state.running);
});
