// The live view's charts, each from one picture.

import { axis, colourOf, draw, line, steadyRange } from "./charts.js";
import { $, prefixed, write } from "./dom.js";

const HISTORY_S = 60;
const NO_ERROR = 1e-6; // Where a picture without an error is drawn.
const hertz = (own) => axis({ ticksuffix: "Hz", nticks: 5, ...own });
const fromDc = (x) => hertz({ range: [x.at(-1) / 1000, x.at(-1)] }); // A label at 0 would meet the other axis.
const past = () => axis({ range: [-HISTORY_S, 0], tickvals: [-60, -40, -20, 0], ticktext: ["−60 s", "−40 s", "−20 s", "now"] });
const named = (rows, word) => rows.map((_, n) => [`${word} ${n + 1}`, colourOf(n)]);
const wholeEdge = (edge) => Math.ceil(edge * 4) / 4;

// Thousands of markers would be as many elements. One path is quick.
function path(pieces, colour, width, opacity) {
  return { type: "path", path: pieces.join(""), line: { color: colour, width }, opacity };
}

function symbols({ constellation, eye }, figure) {
  if (constellation || eye) write($("#symbols b"), eye ? "Eye, equalised" : "Constellation");
  const nothing = [line([], [], "")];
  if (eye) {
    const edge = wholeEdge(eye.edge);
    const trace = (levels) => `M${levels.map((level, n) => `${eye.symbols[n]},${level}`).join("L")}`;
    const shapes = eye.leds.map((traces, n) => path(traces.map(trace), colourOf(n), 0.6, 0.6));
    const xaxis = axis({ range: [-1, 1], tickvals: [-1, 0, 1], ticktext: ["−1", "0 symbols", "1"] });
    return { traces: nothing, legend: named(eye.leds, "LED"), layout: { shapes, xaxis, yaxis: axis({ range: [-edge, edge] }) } };
  }
  if (!constellation) return {};
  const { leds, ideal, edge } = constellation;
  const dots = ([x, y]) => x.map((_, n) => `M${x[n]},${y[n]}Z`);
  const shapes = leds.filter(([x]) => x.length).map((cloud, n) => path(dots(cloud), colourOf(n), 3, 0.8));
  const arm = wholeEdge(edge) / 28;
  const crosses = ideal[0].map((x, n) => `M${x - arm},${ideal[1][n]}H${x + arm}M${x},${ideal[1][n] - arm}V${ideal[1][n] + arm}`);
  if (crosses.length) shapes.unshift(path(crosses, "#ffffff", 1, 0.35));
  const [width, height] = [figure.area.clientWidth - 56, figure.area.clientHeight - 26]; // Less the margins.
  const side = (pixels) => (wholeEdge(edge) * pixels) / Math.min(width, height);
  const [xaxis, yaxis] = [width, height].map((pixels) => axis({ range: [-side(pixels), side(pixels)], dtick: edge > 2.5 ? null : 0.5 }));
  return { traces: nothing, legend: named(leds, "LED"), layout: { shapes, xaxis, yaxis } };
}

function spectrum({ spectrum, level_unit }, figure) {
  const { frequencies_hz: x, density_db: rows, band_edge_hz: edge } = spectrum;
  write($("#spectrum b"), `Spectrum (${level_unit}/Hz)`);
  const top = Math.max(...rows.flat());
  const shapes = [{ type: "line", x0: edge, x1: edge, y0: 0, y1: 1, yref: "paper", line: { color: "#9fadbd", width: 1, dash: "dot" } }];
  const range = steadyRange(figure, rows.flat().map((db) => Math.max(db, top - 100)), 10);
  return {
    traces: rows.map((row, n) => line(x, row, colourOf(n))),
    legend: named(rows, "PD"),
    layout: { shapes, xaxis: fromDc(x), yaxis: axis({ range }) },
  };
}

function channel({ channel }, figure) {
  if (!channel) return {};
  const { frequencies_hz: x, links } = channel;
  return {
    traces: links.map((link, n) => line(x, link.gain_db, colourOf(n), { dash: link.led === link.photodiode ? "solid" : "dot" })),
    legend: links.map((link, n) => [links.length > 1 ? `${link.led}→${link.photodiode}` : "LED to PD", colourOf(n)]),
    layout: { xaxis: fromDc(x), yaxis: axis({ range: steadyRange(figure, links.flatMap((link) => link.gain_db), 5) }) },
  };
}

function subcarriers({ subcarriers, channel }, figure) {
  if (!subcarriers) return channel ? { empty: "This scheme has no subcarriers" } : {};
  const { frequencies_hz: x, snr_db: rows } = subcarriers;
  return {
    traces: rows.map((row, n) => line(x, row, colourOf(n), { shape: "hvh" })),
    legend: named(rows, "LED"),
    layout: { xaxis: fromDc(x), yaxis: axis({ range: steadyRange(figure, rows.flat(), 5) }) },
  };
}

function map({ delay_doppler: map }) {
  if (!map) return {};
  const colorscale = [[0, "#0d1117"], [0.35, "#3b3d8f"], [0.7, "#2fb5a0"], [1, "#fdf06b"]];
  return {
    traces: [{ type: "heatmap", x: map.delays_s, y: map.dopplers_hz, z: map.power_db, zmin: -map.range_db, zmax: 0, colorscale, showscale: false }],
    legend: [["0 dB", colorscale[3][1]], [`−${0.3 * map.range_db}`, colorscale[2][1]], [`−${Math.round(0.65 * map.range_db)}`, colorscale[1][1]]],
    layout: { margin: { l: 56, r: 14, t: 4, b: 22, autoexpand: false }, xaxis: axis({ ticksuffix: "s", nticks: 5, showgrid: false }), yaxis: hertz({ showgrid: false }) },
  };
}

function berHistory({ history }) {
  const y = history.ber.map((ber) => (ber === null ? null : Math.max(ber, NO_ERROR)));
  const yaxis = axis({ type: "log", range: [-6.4, 0], tickvals: [NO_ERROR, 1e-4, 1e-2, 1], ticktext: ["0", "1e-4", "1e-2", "1"] });
  return { traces: [line(history.time_s, y, colourOf(5))], layout: { xaxis: past(), yaxis } };
}

function evmHistory({ history }) {
  const highest = Math.max(...history.evm_percent, 0.1), decade = 10 ** Math.floor(Math.log10(highest));
  const range = [0, Math.ceil((1.1 * highest) / decade) * decade];
  return { traces: [line(history.time_s, history.evm_percent, colourOf(4))], layout: { xaxis: past(), yaxis: axis({ range, nticks: 4 }) } };
}

function rateHistory({ history }) {
  const highest = Math.max(...history.bit_rate, 1), prefix = prefixed(highest)[1];
  const scale = 1000 ** ["", "k", "M", "G", "T"].indexOf(prefix);
  write($("#rate-history b"), `Rate (${prefix}bit/s)`);
  return {
    traces: [["bit_rate", 7], ["clean_bit_rate", 2]].map(([key, n]) => line(history.time_s, history[key].map((rate) => rate / scale), colourOf(n))),
    legend: [["arrived", colourOf(7)], ["error-free", colourOf(2)]],
    layout: { xaxis: past(), yaxis: axis({ range: [-0.05 * (highest / scale), 1.2 * (highest / scale)], nticks: 4 }) },
  };
}

const NOW = Object.entries({ symbols, spectrum, channel, subcarriers, map });
const PAST = Object.entries({ "ber-history": berHistory, "evm-history": evmHistory, "rate-history": rateHistory });
let last, nDrawn = 0;

// From one picture to the next, the histories take turns: a minute's curve moves slowly.
export function drawPlots(picture) {
  const isNext = last && picture && picture !== last;
  last = picture;
  for (const [id, plot] of [...NOW, ...(isNext ? [PAST[nDrawn++ % PAST.length]] : PAST)]) {
    const figure = $(`#${id}`);
    draw(figure, picture ? { empty: "No frame", ...plot(picture, figure) } : { empty: id === "symbols" ? "Nothing is measured yet" : "" });
  }
}
