// The line to the server: its state by topic, requests, and whether it is still there.

const SILENCE_MS = 4000; // It speaks twice a second.
const RETRY_MS = 1000;

export const state = { connected: false, lost: false };
const listeners = [];
const replies = new Map();
let socket, heardAt = performance.now(), nextId = 1;

// Call `listener` whenever one of these topics changes, once there is a bench.
export function on(topics, listener) {
  listeners.push([topics, listener]);
}

export function publish(changes) {
  Object.assign(state, changes);
  for (const [topics, listener] of listeners) {
    if (state.bench && topics.some((topic) => topic in changes)) listener();
  }
}

// Resolves to the reply, which has `error` if the request was refused.
export function ask(request, args = {}) {
  if (socket.readyState !== WebSocket.OPEN) return Promise.resolve({ error: "The server does not answer." });
  const id = nextId++;
  socket.send(JSON.stringify({ id, request, arguments: args }));
  return new Promise((resolve) => replies.set(id, resolve));
}

export function sayDrawn() {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify({ request: "drawn" }));
}

function lose() {
  if (!state.lost) publish({ connected: false, lost: true });
}

export function connect() {
  socket = new WebSocket(`ws://${location.host}${location.pathname}socket`);
  socket.onmessage = ({ data }) => {
    const { changes, id, reply } = JSON.parse(data);
    heardAt = performance.now();
    if (changes) {
      if ("picture" in changes) changes.picturedAt = heardAt - 1000 * changes.picture_age_s;
      publish(state.connected ? changes : { ...changes, connected: true, lost: false });
    } else {
      replies.get(id)?.(reply);
      replies.delete(id);
    }
  };
  socket.onclose = () => {
    for (const resolve of replies.values()) resolve({ error: "The server does not answer." });
    replies.clear();
    lose();
    setTimeout(connect, RETRY_MS);
  };
}

setInterval(() => {
  if (performance.now() - heardAt > SILENCE_MS) lose();
  publish({ tick: true });
}, 500);
addEventListener("pagehide", () => socket.close()); // A page kept for Back is no open tab.
