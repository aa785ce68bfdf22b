// One field of a form, as the server describes it. A refusal stands beside it.

import { el, rebuild, write } from "./dom.js";

const NUMBER = /^\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(\s*[^\d\s].*)?$/i;
let nextId = 1;

// The next round value up or down: 5 to 10% away, or 1 dB, or 10 cm. The unit stays.
function stepped(text, direction, { unit }) {
  const [, digits, suffix = ""] = text.match(NUMBER) ?? [];
  if (digits === undefined) return unit === "dB" && !text ? "20" : text;
  const value = Number(digits);
  const size = Math.abs(value) * (1 + 1e-9 * direction * Math.sign(value)) || 1;
  const decade = 10 ** Math.floor(Math.log10(size));
  const step = { dB: 1, m: 0.1 }[unit] ?? decade / (size < 2 * decade ? 10 : size < 5 * decade ? 5 : 2);
  const next = (direction > 0 ? Math.floor(value / step + 1e-9) + 1 : Math.ceil(value / step - 1e-9) - 1) * step;
  return `${Number(next.toPrecision(10))}${suffix}`;
}

function makeInputs(field) {
  if (field.parts) return field.parts.map((part) => el("input", { "aria-label": `${field.label}: ${part}` }));
  if (field.is_switch) return [el("input", { type: "checkbox" })];
  if (field.choices) return [el("select")];
  return [el(field.has_lines ? "textarea" : "input", { spellcheck: false, autocomplete: "off" })];
}

// `commit(key, text)` resolves to a refusal, or to nothing. Without it, the form reads `node.text()`.
// With `hasSteps`, buttons and the arrow keys turn a number up and down.
export function makeField(first, { commit, hasSteps = false } = {}) {
  let field = first, nWaiting = 0, isTyped = false;
  const id = `field-${nextId++}`;
  const inputs = makeInputs(field), [input] = inputs;
  const label = el("label", { htmlFor: id });
  const error = el("p", { id: `${id}-error`, className: "error", role: "alert" });
  const help = el("p", { id: `${id}-help`, className: "help" });
  const suggestions = field.suggestions && el("datalist", { id: `${id}-list` }, ...field.suggestions.map((value) => el("option", { value })));
  const control = el("div", { className: "control" }, ...inputs, suggestions);
  const node = el("div", { className: field.is_switch ? "field switch" : "field" }, label, control, error, help);
  input.id = id;
  node.dataset.key = field.key;
  if (suggestions) input.setAttribute("list", suggestions.id);

  node.text = () => {
    if (field.parts) return `[${inputs.map((each) => each.value).join(", ")}]`;
    return field.is_switch ? String(input.checked) : input.value;
  };

  node.show = (text) => {
    if (field.parts) text.slice(1, -1).split(",").forEach((part, n) => (inputs[n].value = Number(part)));
    else if (field.is_switch) input.checked = text === "true";
    else if (input.value !== text) input.value = text;
  };

  node.refuse = (reason) => {
    write(error, reason ?? "");
    for (const each of inputs) each.ariaInvalid = reason ? "true" : null;
  };

  // While one value is on its way, only the newest of those that follow is sent.
  async function send() {
    isTyped = false;
    if (!commit || nWaiting++) return;
    let refusal, text;
    while (text !== node.text() && !isTyped) refusal = await commit(field.key, (text = node.text()));
    nWaiting = 0;
    node.refuse(refusal && hasSteps ? `${refusal} It stays at ${field.value || "unset"}.` : refusal);
    if (!isTyped && (!refusal || (hasSteps && field.choices))) node.show(field.value);
  }

  function turn(each, direction) {
    if (error.textContent) node.show(field.value); // From where it stands, not from what was refused.
    each.value = stepped(each.value, direction, field);
    send();
  }

  for (const each of inputs) {
    each.setAttribute("aria-describedby", `${error.id} ${help.id}`);
    each.oninput = () => (isTyped = true);
    each.onchange = send;
    each.onblur = () => (isTyped = false);
    each.onkeydown = (event) => {
      const direction = hasSteps && !field.choices && { ArrowUp: 1, ArrowDown: -1 }[event.key];
      if (direction) {
        event.preventDefault();
        turn(each, direction);
      } else if (event.key === "Escape" && commit) {
        isTyped = false;
        node.refuse();
        node.show(field.value);
      }
    };
  }
  if (hasSteps && !field.choices && !field.parts) {
    for (const [sign, direction, word] of [["−", -1, "Lower"], ["+", 1, "Raise"]]) {
      const onclick = () => turn(input, direction);
      control.append(el("button", { type: "button", tabIndex: -1, onclick, "aria-label": `${word} ${field.label}` }, sign));
    }
  }

  node.update = (next) => {
    const hasChanged = next.value !== field.value || !label.textContent;
    field = next;
    write(label, field.label);
    write(help, field.help);
    label.title = `${field.key}: ${field.help}`;
    node.classList.toggle("edited", Boolean(field.is_edited));
    node.classList.toggle("needed", Boolean(field.is_needed));
    if (field.choices && !field.is_switch) {
      const choices = [...new Set([...field.choices, field.value])];
      const held = input.value;
      rebuild(input, choices, () => choices.map((value) => el("option", { value }, value || (field.unset ?? "unset"))));
      input.value = choices.includes(held) ? held : field.value;
    } else {
      input.placeholder = field.placeholder ?? (field.is_needed ? `needed${field.unit && `, in ${field.unit === "A" ? "the form 30 mA" : field.unit}`}` : field.default || "unset");
    }
    for (const each of control.querySelectorAll("input, select, textarea, button")) each.disabled = Boolean(field.disabled);
    if (hasChanged && !nWaiting && !isTyped) {
      node.refuse();
      node.show(field.value);
    }
  };
  return node;
}
