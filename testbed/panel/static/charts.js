// Plotly, with this page's look. It loads after the page, so that Off never waits for it.

import { el, rebuild } from "./dom.js";

export const COLOURS = ["#56b4e9", "#f0b429", "#3ecf9a", "#e58cc0", "#b3a5ff", "#f2845c", "#e6e36a", "#c9d1d9"];
export const colourOf = (index) => COLOURS[index % COLOURS.length];
const MOST_IN_A_LEGEND = 12;

export const loaded = new Promise((resolve) => {
  document.head.append(el("script", { src: "plotly.js", onload: resolve }));
});

// Plotly reads its labels as a kind of HTML.
export function plain(text) {
  return typeof text === "string" ? text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;") : text;
}

export function axis(own = {}) {
  return { gridcolor: "#28313d", zeroline: false, fixedrange: true, exponentformat: "SI", minexponent: 2, nticks: 6, ticks: "", ticklabelstandoff: 3, ...own };
}

export function line(x, y, colour, own = {}) {
  return { type: "scatter", mode: "lines", x, y, line: { color: colour, width: 1.5, ...own } };
}

// A range that holds the values, in whole steps. It moves only when it must, so that curves do.
export function steadyRange(figure, values, step) {
  const finite = values.filter(Number.isFinite);
  if (!finite.length) return figure.range ?? [0, step];
  const [low, high] = [Math.min(...finite), Math.max(...finite)];
  const [from, to] = figure.range ?? [Infinity, -Infinity];
  if (low < from || high > to || low > from + 1.5 * step || high < to - 1.5 * step) {
    figure.range = [Math.floor(low / step - 0.1) * step, Math.ceil(high / step + 0.1) * step];
  }
  return [...figure.range];
}

// `legend` lists [name, colour]. Without traces, the figure shows `empty`.
export function draw(figure, { traces, layout = {}, legend = [], empty = "" }) {
  if (!figure.area) {
    figure.area = el("div", { className: "area", role: "img" });
    figure.legend = el("span", { className: "legend" });
    figure.firstElementChild.append(figure.legend);
    figure.append(figure.area);
  }
  const named = legend.slice(0, MOST_IN_A_LEGEND);
  rebuild(figure.legend, named, () => named.map(([name, colour]) => {
    const entry = el("span", { title: name }, name);
    entry.style.setProperty("--colour", colour);
    return entry;
  }));
  figure.dataset.empty = traces ? "" : empty;
  figure.area.style.visibility = traces ? "" : "hidden";
  figure.area.ariaLabel = figure.querySelector("b").textContent;
  const { clientWidth: width, clientHeight: height } = figure.area;
  if (!traces || !width || !window.Plotly) return;
  Plotly.react(figure.area, traces, {
    width,
    height,
    margin: { l: 42, r: 14, t: 4, b: 22, autoexpand: false },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "#0d1117",
    font: { color: "#9fadbd", size: 11, family: "system-ui, sans-serif" },
    showlegend: false,
    ...layout,
  }, { staticPlot: true });
}
