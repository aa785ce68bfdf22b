// What a job left: its last words, and the blocks of its result.

import { el, rebuild, tableRows, write } from "./dom.js";
import { ask } from "./server.js";

export function reportLink({ name, url }) {
  return el("a", { href: url, target: "_blank", rel: "noopener", className: "button", "aria-label": `Open the report of ${name}` }, "Open report");
}

function useButton(source) {
  const error = el("span", { className: "error", role: "alert" });
  const onclick = async () => {
    const reply = await ask("choose", { source });
    if (reply.error) write(error, reply.error);
    else location.hash = "live";
  };
  return el("p", {}, el("button", { className: "primary", onclick }, `Use ${source}`), error);
}

function blockNode(block) {
  if (block.table) return el("table", {}, ...tableRows(block.table));
  if (block.image) return el("img", { src: `data:image/png;base64,${block.image}`, alt: block.alt });
  if (block.preformatted) return el("pre", {}, block.preformatted);
  if (block.bench) return useButton(block.bench);
  const texts = block.texts.map((text) => el("p", {}, text));
  return el("div", { className: `note ${block.tone ?? "idle"}` }, block.heading && el("b", {}, block.heading), ...texts);
}

export function showOutcome(node, record) {
  const { status, text, blocks = [], report } = record ?? {};
  rebuild(node, [status, text, blocks, report], () => [
    text && blockNode({ texts: [text], tone: status === "failed" ? "bad" : "idle" }),
    ...blocks.map(blockNode),
    report && status === "done" && el("p", {}, reportLink(report)),
  ]);
}
