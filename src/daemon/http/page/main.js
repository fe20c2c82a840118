// Keeps the page in step with the controller.

import { details } from "./details.js";
import { badge, classes, count, dropped, goto, html, linkId, noteVlans, update, vlanClass } from "./dom.js";
import { draw, reveal } from "./map.js";

const REFRESH_MS = 2000;
/** The controller shares one snapshot for a little less than this. */
const SETTLE_MS = 600;
/** An explanation costs the controller more than a snapshot. */
const EXPLAIN_MS = 4000;
const EVENTS_SHOWN = 500;
const SUGGESTIONS = 12;

const byId = (id) => document.getElementById(id);
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

let state = null;
let selected = null;
/** The address or name that led to the selected port, if a search did. */
let sought = null;
let read = { registers: [], why: null };
let explained = 0;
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
  const { status, ports, links, alerts } = state;
  const waiting = links.filter((link) => link.waiting);
  const monitored = ports.filter((port) => port.monitored && port.role === "edge").length;
  const ready = status.switches.filter((one) => one.state === "ready").length;
  const rejected = links.filter((link) => link.state === "rejected").length;
  const drops = ports.reduce((sum, port) => sum + dropped(port), 0);
  const figure = (value, label, bad) => html("span", { class: bad ? "bad" : "" },
    html("b", {}, value), ` ${value === "1" ? label.replace(/s\b/, "") : label}`);
  update(byId("summary"), [
    status.role === "standby" && badge("standby"),
    figure(`${ready}/${status.switches.length}`, "switches ready", ready < status.switches.length),
    figure(count(status.links), "links verified"),
    rejected > 0 && figure(count(rejected), "rejected", true),
    waiting.length > 0 && html("button", { class: "waiting", "data-id": linkId(waiting[0]) },
      html("b", {}, count(waiting.length)), " waiting for approval"),
    figure(count(status.hosts), "hosts"),
    monitored > 0 && figure(count(monitored), "ports only monitored"),
    figure(count(drops), "frames dropped", drops > 0),
    html("button", { id: "alerts", class: alerts > 0 ? "bad" : "", title: "In the last hour" },
      html("b", {}, count(alerts)), alerts === 1 ? " alert" : " alerts"),
  ]);
  update(byId("vlans"), noteVlans(ports).slice(0, 16).map((vlan) =>
    html("li", { class: classes(vlanClass(vlan)) }, `VLAN ${vlan}`)));
  draw(state, alarms, selected);
  update(byId("details"), details(state, selected, read));
}

function notify(text) {
  byId("notice").hidden = !text;
  byId("notice").textContent = text;
}

async function readPort() {
  const [port, about] = [selected, sought ?? selected];
  if (!state?.ports.some((view) => view.port === port)) return;
  const take = async (key, path, otherwise) => {
    const value = await get(path).catch(() => otherwise);
    if (port !== selected || about !== (sought ?? selected)) return;
    read[key] = value;
    render();
  };
  take("registers", `api/registers?port=${encodeURIComponent(port)}`, []);
  if (Date.now() - explained < EXPLAIN_MS) return;
  explained = Date.now();
  take("why", `api/why?about=${encodeURIComponent(about)}`, null);
}

function select(id, name = null) {
  if (id !== selected || name !== sought) [read, explained] = [{ registers: [], why: null }, 0];
  [selected, sought] = [id, name];
  render();
  readPort();
}

/** On a phone the details are below the map. */
const showDetails = () => byId("details").firstChild?.scrollIntoView({ block: "nearest", behavior: "instant" });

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
    if (!document.hidden) readPort();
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

/** Every name that can be searched for, with what it selects and whether `why` takes it as it is. */
function* names() {
  if (!state) return;
  for (const { name } of state.status.switches) yield [name, name];
  for (const { port } of state.ports) yield [port, port];
  for (const host of state.hosts) {
    for (const name of [host.mac, host.name, host.identity, ...host.ips]) yield [name, host.port, true];
  }
  for (const port of state.ports) {
    yield [port.description, port.port];
    // A host that cannot talk is known only by its drops.
    for (const { mac, ip } of [...port.recent_drops, ...(port.sessions ?? [])]) {
      yield* [mac, ip].map((name) => [name, port.port, true]);
    }
  }
}

byId("find").addEventListener("input", ({ target }) => {
  const word = target.value.trim().toLowerCase();
  const near = word ? [...names()].filter(([name]) => name?.toLowerCase().includes(word)) : [];
  const found = near.find(([name]) => name.toLowerCase() === word);
  const suggested = found ? [] : [...new Set(near.map(([name]) => name))].slice(0, SUGGESTIONS);
  update(byId("names"), suggested.map((value) => html("option", { value })));
  target.setCustomValidity(near.length > 0 || !word ? "" : "Nothing has this name or address");
  if (!found) return;
  const [name, id, isHost] = found;
  // An address that several VLANs have is asked about by its port.
  const homes = state.hosts.filter((host) => [host.mac, ...host.ips].includes(name));
  select(id, isHost && homes.length <= 1 ? name : null);
  reveal(id);
});
byId("find").addEventListener("change", showDetails);

let pressed = { x: 0, y: 0 };
document.addEventListener("pointerdown", ({ x, y }) => (pressed = { x, y }));
document.addEventListener("click", ({ target, x, y }) => {
  const onMap = byId("map").contains(target);
  const dragged = onMap && Math.hypot(x - pressed.x, y - pressed.y) > 4;
  const id = target.closest("[data-id]")?.dataset.id;
  if (target.closest("#alerts")) {
    byId("serious").checked = true;
    byId("log").scrollIntoView();
  }
  if (dragged || !(id || onMap)) return;
  select(id ?? null);
  if (id) showDetails();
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
