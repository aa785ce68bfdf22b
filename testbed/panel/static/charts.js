// Plotly, with this page's look. It loads after the page, so that Off never waits for it.

import { el, rebuild } from "./dom.js";

const COLOURS = ["#56b4e9", "#f0b429", "#3ecf9a", "#e58cc0", "#b3a5ff", "#f2845c", "#e6e36a", "#c9d1d9"];
export const colourOf = (index) => COLOURS[index % COLOURS.length];
const MOST_IN_A_LEGEND = 12;
export const MARGIN = { l: 42, r: 14, t: 4, b: 22, autoexpand: false };

export const loaded = new Promise((resolve) => {
  document.head.append(el("script", { src: "plotly.js", onload: resolve }));
});

// Plotly reads its labels as a kind of HTML.
export function plain(text) {
  return typeof text === "string" ? text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;") : text;
}

export function axis(own = {}) {
  return { type: "linear", gridcolor: "#28313d", zeroline: false, fixedrange: true, exponentformat: "SI", minexponent: 2, nticks: 6, ticks: "", ticklabelstandoff: 3, ...own };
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

// A canvas that covers the plot, and the pixel of a value along each axis.
function overlay(figure, { width, height, margin, xaxis, yaxis }) {
  const canvas = (figure.canvas ??= figure.area.appendChild(el("canvas")));
  const [across, down] = [width - margin.l - margin.r, height - margin.t - margin.b];
  canvas.style.cssText = `left: ${margin.l}px; top: ${margin.t}px; width: ${across}px; height: ${down}px`;
  [canvas.width, canvas.height] = [across * devicePixelRatio, down * devicePixelRatio]; // This clears it.
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const scale = (from, to, pixels) => (value) => (pixels * (value - from)) / (to - from);
  return { pen, x: scale(...xaxis.range, across), y: scale(...yaxis.range.toReversed(), down) };
}

// `legend` lists [name, colour]. Without `traces` or `marks`, the figure shows `empty`.
// Plotly takes 20 ms for any chart. So what moves is given as `marks`, functions that paint on the
// overlay, and their axes are drawn again only when they change.
export function draw(figure, { traces, marks, layout = {}, legend = [], empty = "" }) {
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
  const hasData = Boolean(traces || marks);
  figure.dataset.empty = hasData ? "" : empty;
  figure.area.style.visibility = hasData ? "" : "hidden";
  figure.area.ariaLabel = figure.querySelector("b").textContent;
  const { clientWidth: width, clientHeight: height } = figure.area;
  if (!hasData || !width || !window.Plotly) return;
  const whole = {
    width,
    height,
    margin: MARGIN,
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "#0d1117",
    font: { color: "#9fadbd", size: 11, family: "system-ui, sans-serif" },
    showlegend: false,
    ...layout,
  };
  const stamp = JSON.stringify(whole);
  if (traces || stamp !== figure.stamp) Plotly.react(figure.area, traces ?? [], JSON.parse(stamp), { staticPlot: true });
  figure.stamp = stamp;
  if (!marks) return;
  const surface = overlay(figure, whole);
  for (const mark of marks) mark(surface);
}

// Each of `pieces` is [xs, ys]. A value that is null leaves a gap.
export function lines(pieces, colour, { width = 1.5, dash = [], opacity = 1 } = {}) {
  return ({ pen, x, y }) => {
    Object.assign(pen, { strokeStyle: colour, lineWidth: width, globalAlpha: opacity, lineJoin: "bevel" });
    pen.setLineDash(dash);
    for (const [xs, ys] of pieces) {
      pen.beginPath();
      ys.forEach((value, n) => value === null || pen[(ys[n - 1] ?? null) === null ? "moveTo" : "lineTo"](x(xs[n]), y(value)));
      pen.stroke();
    }
  };
}

export function dots([xs, ys], colour) {
  return ({ pen, x, y }) => {
    Object.assign(pen, { fillStyle: colour, globalAlpha: 0.8 });
    xs.forEach((value, n) => pen.fillRect(x(value) - 1.25, y(ys[n]) - 1.25, 2.5, 2.5));
  };
}

// Cells that fill the plot, with the first row at the bottom. `shade(value)` gives a colour.
export function cells(rows, shade) {
  return ({ pen }) => {
    const [across, down] = [pen.canvas.width / rows[0].length, pen.canvas.height / rows.length];
    pen.resetTransform();
    rows.toReversed().forEach((row, m) => row.forEach((value, n) => {
      pen.fillStyle = shade(value);
      pen.fillRect(Math.floor(n * across), Math.floor(m * down), Math.ceil(across), Math.ceil(down));
    }));
  };
}
