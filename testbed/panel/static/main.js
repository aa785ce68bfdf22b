// What is on every screen: the LEDs and Off, the running job, its questions, and a lost server.

import { $, doing, showShare, write } from "./dom.js";
import { ask, connect, on, publish, state } from "./server.js";
import "./live.js";
import "./setup.js";
import "./jobs.js";
import "./runs.js";

const SCREENS = ["live", "set-up", "jobs", "runs"];
const LOST = { state: "doubt", title: "LEDs: not known", detail: "The server does not answer." };

function showScreen() {
  const [name, job] = location.hash.slice(1).split("/");
  const screen = SCREENS.includes(name) ? name : state.bench?.problem ? "set-up" : "live";
  for (const each of SCREENS) {
    $(`#${each}`).hidden = each !== screen;
    $(`nav a[href="#${each}"]`).ariaCurrent = each === screen ? "page" : null;
  }
  publish({ screen, ...(job && { job }) });
  scrollTo(0, 0);
}

on(["connected"], () => state.screen || showScreen());
addEventListener("hashchange", showScreen);

on(["leds", "connected"], () => {
  const leds = state.lost ? LOST : state.leds;
  const isDoubt = leds.state === "doubt" && !state.lost;
  $("#leds").dataset.state = leds.state;
  write($("#leds b"), leds.title);
  write($("#leds span"), isDoubt ? "See the message below." : leds.detail);
  write($("#doubt p"), isDoubt ? leds.detail : "");
  $("#doubt").hidden = !isDoubt;
  $("#lost").hidden = !state.lost;
  document.body.classList.toggle("lost", state.lost);
  document.title = `${leds.title} · vlc-testbed`;
});

on(["bench"], () => {
  const { source, edits, commands } = state.bench;
  write($("#bench-name b"), source + (Object.keys(edits).length ? ", edited" : ""));
  $("#bench-name").title = source;
  $("#off").title = `Alt+O. In a terminal: ${commands.off}`;
  write($("#lost code"), commands.off);
});

let askedNumber = null;
on(["running", "connected"], () => {
  const running = state.lost ? null : state.running;
  const isJob = running && running.action !== "live";
  $("#activity").hidden = !running;
  $("#activity progress").hidden = !isJob;
  if (running) {
    write($("#activity span"), `${running.title} ${doing(running)}`);
    $("#activity").href = { live: "#live", "dry-run": "#set-up" }[running.action] ?? `#jobs/${running.action}`;
    showShare($("#activity progress"), running.share);
  }
  const question = running?.question;
  $("#question").hidden = !question;
  if (question && question.number !== askedNumber) {
    write($("#question-text"), question.text[0].toUpperCase() + question.text.slice(1));
    // Not from under the hands of someone who types, whose Enter would then answer it.
    if (!document.activeElement.matches("input, textarea, select")) $("#answer").focus();
  }
  askedNumber = question?.number;
});

$("#off").onclick = () => ask("off");
$("#off").onmousedown = (event) => event.preventDefault(); // Leaving a field would send its text.
$("#checked").onclick = () => ask("drop_doubt");
$("#answer").onclick = () => ask("answer", { number: askedNumber });
$("#answer").onkeydown = (event) => !event.repeat; // A held Enter must not answer the next question too.
$("#decline").onclick = () => ask("stop");
addEventListener("keydown", (event) => {
  if (event.altKey && !event.ctrlKey && event.code === "KeyO") {
    event.preventDefault();
    ask("off");
  }
});
connect();
