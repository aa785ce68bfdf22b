// Building the page. Text only ever becomes text nodes, so no label or name can become markup.

export const $ = (selector) => document.querySelector(selector);

export function el(tag, properties = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.includes("-") || name === "role" || name === "list") node.setAttribute(name, value);
    else node[name] = value;
  }
  node.append(...children.filter(Boolean));
  return node;
}

// Unchanged text is left alone, or a screen reader would say it again and a selection would go.
export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// One child for each item, by its key. Children stay in place, and so keep the focus.
// `make(item)` gives a node that has `update(item)`.
export function reconcile(parent, items, make) {
  const wanted = new Set(items.map((item) => item.key));
  for (const child of [...parent.children]) if (!wanted.has(child.itemKey)) child.remove();
  const known = new Map([...parent.children].map((child) => [child.itemKey, child]));
  items.forEach((item, index) => {
    const child = known.get(item.key) ?? Object.assign(make(item), { itemKey: item.key });
    if (parent.children[index] !== child) parent.insertBefore(child, parent.children[index] ?? null);
    child.update(item);
  });
}

// Rebuild a node's content, but only if what it shows has changed.
export function rebuild(node, shown, build) {
  const stamp = JSON.stringify(shown);
  if (node.stamp !== stamp) node.replaceChildren(...build().filter(Boolean));
  node.stamp = stamp;
}

export function tableRows([heads, ...rows]) {
  const row = (tag, cells) => el("tr", {}, ...cells.map((cell) => el(tag, {}, cell)));
  return [el("thead", {}, row("th", heads)), el("tbody", {}, ...rows.map((each) => row("td", each)))];
}

export function showCommand(node, command, lead = "In a terminal") {
  node.hidden = !command;
  rebuild(node, [command, lead], () => {
    const copy = el("button", { type: "button", className: "plain" }, "Copy");
    copy.onclick = () => navigator.clipboard.writeText(command).then(() => write(copy, "Copied"));
    return [el("span", {}, lead), el("code", { title: command }, command), copy];
  });
}

// A share that is null is not known, and the bar then only moves.
export function showShare(progress, share) {
  if (share === null) progress.removeAttribute("value");
  else progress.value = share;
}

export const doing = (running) => (running.is_stopping ? "is stopping" : running.question ? "waits for you" : "is running");

// [number, prefix, the prefix's factor], with three significant digits.
export function prefixed(value) {
  const rounded = Number(value.toPrecision(3));
  const power = rounded ? Math.min(Math.max(Math.floor(Math.log10(Math.abs(rounded)) / 3), 0), 4) : 0;
  return [rounded ? (rounded / 1000 ** power).toPrecision(3) : "0", ["", "k", "M", "G", "T"][power], 1000 ** power];
}

export function duration(seconds) {
  const whole = Math.floor(seconds);
  return whole < 60 ? `${whole} s` : `${Math.floor(whole / 60)} min ${whole % 60} s`;
}
