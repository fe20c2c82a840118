// Keeps the page in step with the controller.

import { details } from "./details.js";
import { badge, count, dropped, goto, html, update } from "./dom.js";
import { draw, reveal } from "./map.js";

const REFRESH_MS = 2000;
/** The controller shares one snapshot for a little less than this. */
const SETTLE_MS = 600;
const EVENTS_SHOWN = 500;

const byId = (id) => document.getElementById(id);
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

let state = null;
let selected = null;
let registers = [];
let wake = () => {};
const alarms = new Map();

async function get(path) {
  const token = sessionStorage.getItem("token");
  const reply = await fetch(path, { headers: token ? { Authorization: `Bearer ${token}` } : {} });
  byId("login").hidden = reply.status !== 401;
  if (!reply.ok) throw new Error(await reply.text());
  return reply.json();
}

function render() {
  if (!state) return;
  const { status, ports, links } = state;
  const ready = status.switches.filter((one) => one.state === "ready").length;
  const rejected = links.filter((link) => link.state === "rejected").length;
  const drops = ports.reduce((sum, port) => sum + dropped(port), 0);
  const figure = (value, label, bad) =>
    html("span", { class: bad ? "bad" : "" }, html("b", {}, value), ` ${label}`);
  update(byId("summary"), [
    status.role === "standby" && badge("standby"),
    figure(`${ready}/${status.switches.length}`, "switches ready", ready < status.switches.length),
    figure(count(status.links), "links verified"),
    rejected > 0 && figure(count(rejected), "rejected", true),
    figure(count(status.hosts), "hosts"),
    figure(count(drops), "frames dropped", drops > 0),
  ]);
  draw(state, alarms, selected);
  update(byId("details"), details(state, selected, registers));
}

function notify(text) {
  byId("notice").hidden = !text;
  byId("notice").textContent = text;
}

async function readRegisters() {
  const port = selected;
  if (!state?.ports.some((view) => view.port === port)) return;
  const read = await get(`api/registers?port=${encodeURIComponent(port)}`).catch(() => []);
  if (port !== selected) return;
  registers = read;
  render();
}

function select(id) {
  if (id !== selected) registers = [];
  selected = id;
  render();
  readRegisters();
}

async function followState() {
  for (;;) {
    const due = new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, REFRESH_MS);
    });
    try {
      if (!document.hidden || !state) state = await get("api/state");
      notify(state.status.store_problem && `The store cannot be written: ${state.status.store_problem}`);
    } catch (error) {
      notify(byId("login").hidden && `The controller does not answer: ${error.message}`);
    }
    render();
    if (!document.hidden) readRegisters();
    await due;
    await pause(SETTLE_MS);
  }
}

function eventRow(event) {
  const place = event.port ?? event.switch;
  const time = new Date(event.time).toLocaleTimeString("en-GB");
  const cells = [time, badge(event.severity), event.kind, place && goto(place), event.message];
  return html("tr", { "data-severity": event.severity }, cells.map((cell) => html("td", {}, cell)));
}

async function followEvents() {
  const list = byId("events");
  let after = null;
  for (;;) {
    try {
      const events = await get(after === null ? "api/events" : `api/events?after=${after}`);
      if (after === null) list.replaceChildren();
      for (const event of events) {
        list.prepend(eventRow(event));
        if (after !== null && event.port && event.severity !== "info") alarms.set(event.port, Date.now());
      }
      after = events.at(-1)?.id ?? after ?? 0;
      while (list.children.length > EVENTS_SHOWN) list.lastChild.remove();
      if (events.length > 0) wake();
      await pause(100);
    } catch {
      // Whichever controller answers next may number its events otherwise.
      after = null;
      await pause(1000);
    }
  }
}

function find(text) {
  const word = text.trim().toLowerCase();
  const is = (name) => name?.toLowerCase() === word;
  return state?.status.switches.find(({ name }) => is(name))?.name
    ?? state?.ports.find(({ port }) => is(port))?.port
    ?? state?.hosts.find((host) => [host.mac, host.name, ...host.ips].some(is))?.port;
}

byId("find").addEventListener("input", ({ target }) => {
  const found = find(target.value);
  target.setCustomValidity(found || !target.value ? "" : "Nothing has this name or address");
  if (!found) return;
  select(found);
  reveal(found);
});

let pressed = { x: 0, y: 0 };
document.addEventListener("pointerdown", ({ x, y }) => (pressed = { x, y }));
document.addEventListener("click", ({ target, x, y }) => {
  const onMap = byId("map").contains(target);
  const dragged = onMap && Math.hypot(x - pressed.x, y - pressed.y) > 4;
  const id = target.closest("[data-id]")?.dataset.id;
  if (!dragged && (id || onMap)) select(id ?? null);
});
document.addEventListener("keydown", ({ key, target }) => {
  if (key === "Escape") select(null);
  if (key === "Enter" && target.dataset.id) select(target.dataset.id);
});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  wake();
});

followState();
followEvents();
