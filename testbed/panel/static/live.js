// The live screen: Start, the knobs, the big figures, and whether they are fresh.

import { loaded } from "./charts.js";
import { $, duration, el, prefixed, reconcile, showCommand, write } from "./dom.js";
import { makeField } from "./fields.js";
import { drawPlots } from "./plots.js";
import { ask, on, sayDrawn, state } from "./server.js";

const STALE_S = 2.5;
const METER_DB = 30; // A meter spans so much, up to a little over the best.
const CLIPPING = 1e-3;
let refusal = "";

const isLive = () => state.running?.action === "live";

function showFigure(id, value, unit, note = "") {
  write($(`#${id} b`), value ?? "–");
  write($(`#${id} small`), value === undefined ? "" : `${unit}${note}`);
}

function makeMeter() {
  const [name, level, best, clipped] = [el("span"), el("b"), el("small"), el("small")];
  const [fill, mark] = [el("i"), el("u")];
  const node = el("div", { className: "meter" }, name, level, el("div", {}, el("div", { className: "bar" }, fill, mark), best, clipped));
  node.update = (light) => {
    const place = (db) => `${Math.max(100 * (1 + (db - light.best_db - 2) / METER_DB), 0)}%`;
    write(name, `PD ${light.key + 1}`);
    write(level, light.level_db.toFixed(1));
    write(best, `best ${light.best_db.toFixed(1)} ${light.unit}`);
    write(clipped, `${(100 * light.clipped_share).toFixed(1)}% clipped`);
    [fill.style.width, mark.style.left] = [place(light.level_db), place(light.best_db)];
    node.classList.toggle("clips", light.clipped_share >= CLIPPING);
  };
  return node;
}

function showFigures(picture) {
  const { snr_db, evm_percent, ber, bits, bit_rate } = picture?.figures ?? {};
  const [rate, prefix] = picture ? prefixed(bit_rate) : [];
  const bitsShown = picture && prefixed(bits).slice(0, 2).join(" ");
  showFigure("snr", snr_db?.toFixed(1), "dB");
  showFigure("ber", ber === 0 ? "0" : ber?.toExponential(1), "", `in ${bitsShown}bit`);
  showFigure("evm", evm_percent?.toFixed(evm_percent < 10 ? 2 : 1), "%");
  showFigure("rate", rate, `${prefix}bit/s`);
  const lights = (picture?.photodiodes ?? []).map((light, key) => ({ ...light, key, unit: picture.level_unit }));
  $("#meters").dataset.count = lights.length;
  reconcile($("#meters"), lights, makeMeter);
}

// [tone, headline, text]. With a picture, any tone but good and doubt marks it as stale.
function status() {
  const { picture, running, bench } = state;
  const record = state["record:live"], age = (performance.now() - state.picturedAt) / 1000;
  const stale = picture ? `Stale, from ${duration(age)} ago. ` : "";
  if (state.lost) return ["bad", `${stale}The server does not answer.`, ""];
  if (refusal && !isLive()) return ["bad", `${stale}Not started.`, refusal];
  if (!isLive()) {
    if (running) return ["idle", `${stale}${running.title} is running.`, "One job runs at a time."];
    if (record?.status === "failed") return ["bad", `${stale}The link has failed.`, record.text];
    if (bench.problem) return ["bad", `${stale}This bench needs Set-up.`, bench.problem];
    return ["idle", record ? `${stale}Stopped.` : "Press Start.", record?.text ?? ""];
  }
  if (running.is_stopping) return ["idle", `${stale}Stopping.`, ""];
  if (!picture) return ["idle", "Starting.", record.notes.at(-1)?.[0] ?? ""];
  const times = picture.history.time_s, usual = -(times.at(-4) ?? -3 * STALE_S) / 3; // Instruments may be slow.
  if (age > Math.max(STALE_S, Math.min(1.5 * usual, 2 * STALE_S))) return ["waiting", `${stale}Waiting for the bench.`, ""];
  const warnings = [...picture.warnings, ...new Set(record.notes.filter(([, warns]) => warns).map(([text]) => text))];
  return [warnings.length ? "doubt" : "good", `Live: ${picture.title}.`, warnings.join(" ")];
}

function showStatus() {
  const [tone, headline, text] = status();
  const isStale = Boolean(state.picture) && !["good", "doubt"].includes(tone);
  $("#status").className = `note ${tone}`;
  $("#status").ariaLive = isStale ? "off" : "polite"; // Its age changes every second.
  $("#status").title = text;
  $("#view").classList.toggle("stale", isStale);
  write($("#status b"), headline);
  write($("#status span"), text);
  write($("#start"), isLive() ? "Stop" : "Start");
  $("#start").classList.toggle("primary", !isLive());
  $("#start").disabled = state.lost || Boolean(state.running && !isLive());
}

const commit = async (key, text) => (await ask("edit", { texts: { [key]: text } })).error;

let knobsStamp;
function showKnobs() {
  const disabled = state.lost || Boolean(state.running && !isLive());
  if (knobsStamp?.[0] === state.bench && knobsStamp[1] === disabled) return;
  if (knobsStamp?.[0].source !== state.bench.source) $("#knobs").replaceChildren();
  knobsStamp = [state.bench, disabled];
  reconcile($("#knobs"), state.bench.knobs.map((knob) => ({ ...knob, disabled })), (knob) => makeField(knob, { commit, hasSteps: true }));
  showCommand($("#live-command"), state.bench.commands.live, "One pass in a terminal");
}

// In a frame of the browser's, so that a hidden tab draws nothing and asks for nothing.
let isDue = false;
async function redraw() {
  if (isDue) return;
  isDue = true;
  await loaded;
  requestAnimationFrame(() => {
    isDue = false;
    try {
      if (state.screen === "live") drawPlots(state.picture);
    } finally {
      sayDrawn();
    }
  });
}

on(["picture", "screen"], () => {
  showFigures(state.picture);
  redraw();
});
on(["bench"], () => (refusal = ""));
on(["picture", "running", "record:live", "bench", "connected", "tick"], showStatus);
on(["bench", "running", "connected"], showKnobs);
drawPlots(null);
new ResizeObserver(redraw).observe($("#charts"));

$("#forget").onclick = () => ask("forget_best");
$("#start").onclick = async () => {
  const reply = isLive() ? await ask("stop") : await ask("start", { action: "live", options: {} });
  refusal = reply.error ?? "";
  showStatus();
};
