// The live view's charts, each from one picture.

import { MARGIN, axis, cells, colourOf, dots, draw, lines, steadyRange } from "./charts.js";
import { $, prefixed, write } from "./dom.js";

const HISTORY_S = 60;
const NO_ERROR = 1e-6; // Where a picture without an error is drawn.
const hertz = (own) => axis({ ticksuffix: "Hz", nticks: 5, ...own });
const fromDc = (x) => hertz({ range: [x.at(-1) / 1000, x.at(-1)] }); // A label at 0 would meet the other axis.
const past = () => axis({ range: [-HISTORY_S, 0], tickvals: [-60, -40, -20, 0], ticktext: ["−60 s", "−40 s", "−20 s", "now"] });
const named = (rows, word) => rows.map((_, n) => [`${word} ${n + 1}`, colourOf(n)]);
const wholeEdge = (edge) => Math.ceil(edge * 4) / 4;
const MAP_SHADES = [[0, [13, 17, 23]], [0.35, [59, 61, 143]], [0.7, [47, 181, 160]], [1, [253, 240, 107]]];
const line = (x, y, colour, own) => lines([[x, y]], colour, own);

function symbols({ constellation, eye }, figure) {
  if (constellation || eye) write($("#symbols b"), eye ? "Eye, equalised" : "Constellation");
  if (eye) {
    const edge = wholeEdge(eye.edge);
    const marks = eye.leds.map((traces, n) => lines(traces.map((levels) => [eye.symbols, levels]), colourOf(n), { width: 0.6, opacity: 0.6 }));
    const xaxis = axis({ range: [-1, 1], tickvals: [-1, 0, 1], ticktext: ["−1", "0 symbols", "1"] });
    return { marks, legend: named(eye.leds, "LED"), layout: { xaxis, yaxis: axis({ range: [-edge, edge] }) } };
  }
  if (!constellation) return {};
  const { leds, ideal: [real, imaginary], edge } = constellation;
  const arm = wholeEdge(edge) / 28;
  const cross = (x, y) => [[[x - arm, x + arm], [y, y]], [[x, x], [y - arm, y + arm]]];
  const crosses = lines(real.flatMap((x, n) => cross(x, imaginary[n])), "#ffffff", { width: 1, opacity: 0.35 });
  const [width, height] = [figure.area.clientWidth - MARGIN.l - MARGIN.r, figure.area.clientHeight - MARGIN.t - MARGIN.b];
  const side = (pixels) => (wholeEdge(edge) * pixels) / Math.min(width, height);
  const [xaxis, yaxis] = [width, height].map((pixels) => axis({ range: [-side(pixels), side(pixels)], dtick: edge > 2.5 ? null : 0.5 }));
  return { marks: [crosses, ...leds.map((cloud, n) => dots(cloud, colourOf(n)))], legend: named(leds, "LED"), layout: { xaxis, yaxis } };
}

function spectrum({ spectrum, level_unit }, figure) {
  const { frequencies_hz: x, density_db: rows, band_edge_hz: edge } = spectrum;
  write($("#spectrum b"), `Spectrum (${level_unit}/Hz)`);
  const top = Math.max(...rows.flat());
  const range = steadyRange(figure, rows.flat().map((db) => Math.max(db, top - 100)), 10);
  return {
    marks: [line([edge, edge], range, "#9fadbd", { width: 1, dash: [3, 3] }), ...rows.map((row, n) => line(x, row, colourOf(n)))],
    legend: named(rows, "PD"),
    layout: { xaxis: fromDc(x), yaxis: axis({ range }) },
  };
}

function channel({ channel }, figure) {
  if (!channel) return {};
  const { frequencies_hz: x, links } = channel;
  return {
    marks: links.map((link, n) => line(x, link.gain_db, colourOf(n), { dash: link.led === link.photodiode ? [] : [3, 3] })),
    legend: links.map((link, n) => [links.length > 1 ? `${link.led}→${link.photodiode}` : "LED to PD", colourOf(n)]),
    layout: { xaxis: fromDc(x), yaxis: axis({ range: steadyRange(figure, links.flatMap((link) => link.gain_db), 5) }) },
  };
}

function subcarriers({ subcarriers, channel }, figure) {
  if (!subcarriers) return channel ? { empty: "This scheme has no subcarriers" } : {};
  const { frequencies_hz: x, snr_db: rows } = subcarriers;
  const edges = x.flatMap((at, n) => [x[n - 1], x[n + 1]].map((next) => (at + (next ?? at)) / 2));
  return {
    marks: rows.map((row, n) => line(edges, row.flatMap((db) => [db, db]), colourOf(n))),
    legend: named(rows, "LED"),
    layout: { xaxis: fromDc(x), yaxis: axis({ range: steadyRange(figure, rows.flat(), 5) }) },
  };
}

function mapShade(share) {
  const next = Math.max(MAP_SHADES.findIndex(([at]) => at >= share), 1);
  const [[from, low], [to, high]] = MAP_SHADES.slice(next - 1);
  return `rgb(${low.map((part, n) => Math.round(part + ((high[n] - part) * (share - from)) / (to - from)))})`;
}

function map({ delay_doppler: map }) {
  if (!map) return {};
  const around = (centres) => {
    const half = (centres[1] - centres[0]) / 2 || 1e-9;
    return [centres[0] - half, centres.at(-1) + half];
  };
  return {
    marks: [cells(map.power_db, (db) => mapShade(1 + db / map.range_db))],
    legend: [1, 0.7, 0.35].map((share) => [share < 1 ? `−${Math.round((1 - share) * map.range_db)}` : "0 dB", mapShade(share)]),
    layout: {
      margin: { ...MARGIN, l: 56 },
      xaxis: axis({ range: around(map.delays_s), ticksuffix: "s", nticks: 5, showgrid: false }),
      yaxis: hertz({ range: around(map.dopplers_hz), showgrid: false }),
    },
  };
}

function berHistory({ history }) {
  const y = history.ber.map((ber) => (ber === null ? null : Math.log10(Math.max(ber, NO_ERROR))));
  const yaxis = axis({ range: [-6.4, 0], tickvals: [Math.log10(NO_ERROR), -4, -2, 0], ticktext: ["0", "1e-4", "1e-2", "1"] });
  return { marks: [line(history.time_s, y, colourOf(5))], layout: { xaxis: past(), yaxis } };
}

function evmHistory({ history }) {
  const highest = Math.max(...history.evm_percent, 0.1), decade = 10 ** Math.floor(Math.log10(highest));
  const range = [0, Math.ceil((1.1 * highest) / decade) * decade];
  return { marks: [line(history.time_s, history.evm_percent, colourOf(4))], layout: { xaxis: past(), yaxis: axis({ range, nticks: 4 }) } };
}

function rateHistory({ history }) {
  const highest = Math.max(...history.bit_rate, 1), [, prefix, scale] = prefixed(highest);
  write($("#rate-history b"), `Rate (${prefix}bit/s)`);
  return {
    marks: [["bit_rate", 7], ["clean_bit_rate", 2]].map(([key, n]) => line(history.time_s, history[key].map((rate) => rate / scale), colourOf(n))),
    legend: [["arrived", colourOf(7)], ["error-free", colourOf(2)]],
    layout: { xaxis: past(), yaxis: axis({ range: [-0.05 * (highest / scale), 1.2 * (highest / scale)], nticks: 4 }) },
  };
}

const PLOTS = { symbols, spectrum, channel, subcarriers, map, "ber-history": berHistory, "evm-history": evmHistory, "rate-history": rateHistory };

export function drawPlots(picture) {
  for (const [id, plot] of Object.entries(PLOTS)) {
    const figure = $(`#${id}`);
    draw(figure, picture ? { empty: "No frame", ...plot(picture, figure) } : { empty: id === "symbols" ? "Nothing is measured yet" : "" });
  }
}
