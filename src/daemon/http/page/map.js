// The drawing of the network, which can be moved and zoomed.

import {
  MODE_LETTERS, count, dropped, isRefused, isTrunk, linkId, linkState, svg, switchOf, update, vlanClass, vlanOf, vlanText,
} from "./dom.js";
import { placePorts, placeSwitches } from "./layout.js";
import { PANEL_HEIGHT, drawSocket, panelWidth, socketAt } from "./panel.js";

/** Past this many switches and ports, captions wait until the view is zoomed in. */
const CROWD = 40;
/** Once a switch has this many ports for hosts, all are drawn as front panels in racks. */
const PANEL_PORTS = 12;
const RACK_GAP = 46;
const FRESH_MS = 10_000;

const map = document.getElementById("map");
let layout = { shape: null, places: [] };
let whole = { x: 0, y: 0, width: 1, height: 1 };
/** Null while the whole network is shown. */
let view = null;
let spots = new Map();

const at = ({ x, y }) => `translate(${x.toFixed(1)} ${y.toFixed(1)})`;
const numberOf = (port) => port.split(":")[1];

function thing(id, classes, title, place, ...parts) {
  const attributes = { "data-id": id, class: classes.filter(Boolean).join(" "), tabindex: 0 };
  if (place) attributes.transform = at(place);
  return svg("g", { ...attributes, role: "button" }, svg("title", {}, title), parts);
}

/** A port's number, a little way from its switch toward `to`. */
function portNumber(port, from, to, crowded) {
  const share = Math.min(0.6, (crowded ? 32 : 40) / Math.hypot(to.x - from.x, to.y - from.y));
  const place = { x: from.x + (to.x - from.x) * share, y: from.y + (to.y - from.y) * share };
  return svg("text", { class: "caption number", transform: at(place) }, numberOf(port));
}

function drawLink(link, nth, selected, crowded) {
  const [a, b] = [link.a, link.b].map((port) => spots.get(switchOf(port)));
  // Parallel and unverified links bow, so that they hide no other link or switch.
  const bow = (link.state === "rejected" || link.waiting ? nth + 1 : nth) * 0.3;
  const bend = { x: (a.x + b.x) / 2 + (b.y - a.y) * bow, y: (a.y + b.y) / 2 - (b.x - a.x) * bow };
  const ends = a === b ? [-50, 50].map((dx) => ({ x: a.x + dx, y: a.y - 80 - nth * 20 })) : [bend];
  const curve = ends.map(({ x, y }) => `${x} ${y}`).join(" ");
  const d = `M${a.x} ${a.y} ${a === b ? "C" : "Q"}${curve} ${b.x} ${b.y}`;
  const id = linkId(link);
  const adjacent = [link.a, link.b].some((port) => [port, switchOf(port)].includes(selected));
  spots.set(id, bend);
  return thing(
    id, ["link", linkState(link), id === selected && "selected", adjacent && "adjacent"],
    `${link.a} – ${link.b}: ${linkState(link)}`, null,
    svg("path", { d }), svg("path", { d, class: "reach" }),
    portNumber(link.a, a, ends[0], crowded), portNumber(link.b, b, ends.at(-1), crowded),
    link.waiting && svg("text", {
      class: "caption note", transform: at({ x: (a.x + b.x + 2 * bend.x) / 4, y: (a.y + b.y + 2 * bend.y) / 4 }),
    }, "waiting"),
  );
}

function drawPort(port, hosts, alarm, selected, crowded) {
  const [place, home] = [spots.get(port.port), spots.get(switchOf(port.port))];
  const drops = dropped(port);
  const name = hosts.length > 1
    ? `${hosts.length} hosts`
    : (hosts[0]?.ips.find((ip) => !ip.startsWith("fe80")) ?? hosts[0]?.mac ?? "");
  const note = port.role === "blocked" ? "blocked" : isRefused(port) ? "refused" : drops > 0 && `${count(drops)} dropped`;
  const radius = crowded ? 7 : 11;
  const side = place.y < home.y - 1 ? -1 : 1;
  const lines = [[name || port.description, "first"], [vlanText(port), "vlan"], [note, "second"]].filter(([text]) => text);
  return thing(
    port.port,
    ["port", port.role === "blocked" && "blocked", hosts.length > 0 && "host",
      isTrunk(port) ? "trunk" : vlanClass(vlanOf(port)),
      (drops > 0 || alarm || isRefused(port)) && "alarm", Date.now() - alarm < FRESH_MS && "fresh",
      port.port === selected && "selected"],
    [port.port, port.description, port.mode, name, note].filter(Boolean).join(" · "), place,
    svg("circle", { class: "halo", r: radius + (crowded ? 10 : 6) }), svg("circle", { r: radius }),
    svg("text", { class: "mode" }, MODE_LETTERS[port.mode]),
    lines.map(([text, kind], line) => {
      const y = side * (radius + 15 + line * 14);
      return svg("text", { class: `caption ${kind}`, y }, text);
    }),
  );
}

function drawSwitch({ name, state }, selected, crowded) {
  const [width, height] = crowded ? [name.length * 13 + 12, 29] : [name.length * 10 + 30, 34];
  return thing(
    name, ["switch", state, name === selected && "selected"], `${name}: ${state}`, spots.get(name),
    svg("rect", { x: -width / 2, y: -height / 2, width, height, rx: 6 }), svg("text", {}, name),
  );
}

/** Each switch as a front panel, in as many racks as suit the window, with cables between sockets. */
function drawRacks({ status, ports }, cables, hostsAt, alarms, selected) {
  const portsOf = Map.groupBy(ports, ({ port }) => switchOf(port));
  const widthOf = (name) => panelWidth(portsOf.get(name)?.length ?? 1);
  const across = Math.max(...status.switches.map(({ name }) => widthOf(name))) + RACK_GAP;
  const down = PANEL_HEIGHT + RACK_GAP;
  const shape = map.clientWidth / (map.clientHeight || 1);
  const racks = Math.max(1, Math.round(Math.sqrt((status.switches.length * down * shape) / across)));
  const perRack = Math.ceil(status.switches.length / racks);
  const corners = [];
  spots = new Map();
  const panels = status.switches.map(({ name, state }, position) => {
    const [x, y, width] = [Math.floor(position / perRack) * across, (position % perRack) * down, widthOf(name)];
    corners.push({ x, y }, { x: x + width, y: y + PANEL_HEIGHT });
    spots.set(name, { x: x + width / 2, y: y + PANEL_HEIGHT / 2 });
    portsOf.get(name)?.forEach(({ port }, index) => spots.set(port, { x: x + socketAt(index).x, y: y + socketAt(index).y }));
    return thing(name, ["switch", "chassis", state, name === selected && "selected"], `${name}: ${state}`, { x, y },
      svg("rect", { width, height: PANEL_HEIGHT, rx: 8 }),
      svg("text", { x: 14, y: 16 }, state === "ready" ? name : `${name} (${state})`));
  });
  const wires = cables.filter((link) => spots.has(link.a) && spots.has(link.b)).map((link) => {
    const [a, b, id] = [spots.get(link.a), spots.get(link.b), linkId(link)];
    const slack = 30 + Math.abs(a.y - b.y) / 8;
    const d = `M${a.x} ${a.y} C${a.x + slack} ${a.y + 40} ${b.x + slack} ${b.y - 40} ${b.x} ${b.y}`;
    const middle = { x: (a.x + b.x) / 2 + 0.75 * slack, y: (a.y + b.y) / 2 };
    spots.set(id, middle);
    return thing(id, ["link", linkState(link), id === selected && "selected"], `${link.a} – ${link.b}: ${linkState(link)}`,
      null, svg("path", { d }), svg("path", { d, class: "reach" }),
      link.waiting && svg("text", { class: "caption note", transform: at(middle) }, "waiting"));
  });
  const sockets = [...portsOf.values()].map((own) => own.filter(({ port }) => spots.has(port)).map((port, index) =>
    drawSocket(port, index, spots.get(port.port), hostsAt.has(port.port), alarms.get(port.port), selected)));
  whole = bounds(corners, 24);
  update(map, [panels, wires, sockets]);
  map.classList.toggle("crowded", false);
  map.classList.toggle("racks", true);
  show(view);
}

/** `alarms` has, for each port, when its last warning or alert came. */
export function draw(state, alarms, selected) {
  const { status, ports, links, hosts } = state;
  const index = new Map(status.switches.map(({ name }, position) => [name, position]));
  const known = (port) => index.has(switchOf(port));
  const cables = links.filter((link) => known(link.a) && known(link.b));
  const trunks = cables.filter((link) => link.state !== "rejected" && !link.waiting);
  const inTrunk = new Set(trunks.flatMap((link) => [link.a, link.b]));
  const hostsAt = Map.groupBy(hosts, (host) => host.port);
  const edge = ports.filter(({ port }) => known(port) && (hostsAt.has(port) || !inTrunk.has(port)));
  if ([...Map.groupBy(edge, ({ port }) => switchOf(port)).values()].some((own) => own.length >= PANEL_PORTS)) {
    return drawRacks(state, cables, hostsAt, alarms, selected);
  }
  map.classList.toggle("racks", false);
  const matters = (port) =>
    hostsAt.has(port.port) || port.role === "blocked" || dropped(port) > 0 || alarms.has(port.port);
  const shown = edge.length > 4 * index.size + 8 ? edge.filter(matters) : edge;
  const crowded = index.size + shown.length > CROWD;

  const pairs = trunks.map((link) => [link.a, link.b].map((port) => index.get(switchOf(port))));
  const leaves = [...new Set(edge.map(({ port }) => index.get(switchOf(port))))];
  const shape = JSON.stringify([index.size, pairs, leaves, crowded]);
  if (shape !== layout.shape) {
    layout = { shape, places: placeSwitches(index.size, pairs, leaves, crowded ? 130 : 250) };
  }
  spots = new Map([...index].map(([name, position]) => [name, layout.places[position]]));
  for (const [name, own] of Map.groupBy(shown, ({ port }) => switchOf(port))) {
    const places = placePorts(spots.get(name), own.length, crowded ? 48 : 105, crowded ? 17 : 66);
    own.forEach(({ port }, position) => spots.set(port, places[position]));
  }
  whole = bounds([...spots.values()], crowded ? 24 : 70);

  const parallel = Map.groupBy(cables, (link) => [link.a, link.b].map(switchOf).join());
  update(map, [
    shown.map(({ port }) => {
      const [from, to] = [spots.get(switchOf(port)), spots.get(port)];
      const wire = svg("line", { x1: from.x, y1: from.y, x2: to.x, y2: to.y });
      return svg("g", {}, wire, portNumber(port, from, to, crowded));
    }),
    [...parallel.values()].map((same) => same.map((link, n) => drawLink(link, n, selected, crowded))),
    status.switches.map((one) => drawSwitch(one, selected, crowded)),
    shown.map((port) =>
      drawPort(port, hostsAt.get(port.port) ?? [], alarms.get(port.port), selected, crowded)),
  ]);
  map.classList.toggle("crowded", crowded);
  show(view);
}

function bounds(places, margin) {
  const extent = (axis, least) => {
    const values = places.length ? places.map((place) => place[axis]) : [0];
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const size = Math.max(high - low + 2 * margin, least);
    return [(low + high - size) / 2, size];
  };
  const [[x, width], [y, height]] = [extent("x", 640), extent("y", 380)];
  return { x, y, width, height };
}

function show(wanted) {
  view = wanted;
  const { x, y, width, height } = view ?? whole;
  map.setAttribute("viewBox", `${x} ${y} ${width} ${height}`);
  map.classList.toggle("zoomed", view !== null);
  map.classList.toggle("near", view !== null && map.getScreenCTM().a > 1.4);
}

/** Brings a thing to the middle, where the whole network is too small to read. */
export function reveal(id) {
  const spot = spots.get(id) ?? spots.get(switchOf(id));
  if (!spot || !(map.classList.contains("crowded") || map.getScreenCTM().a < 0.5)) return;
  show({ x: spot.x - 300, y: spot.y - 200, width: 600, height: 400 });
}

/** Widens the view by a factor, around a point of the drawing or else its middle. */
function zoom(by, around) {
  const { x, y, width, height } = view ?? whole;
  const factor = Math.min(Math.max(width * by, 120), 2 * whole.width) / width;
  const pivot = around ?? { x: x + width / 2, y: y + height / 2 };
  show({
    x: pivot.x + (x - pivot.x) * factor, y: pivot.y + (y - pivot.y) * factor,
    width: width * factor, height: height * factor,
  });
}

map.addEventListener("wheel", (event) => {
  event.preventDefault();
  const pivot = new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
  zoom(Math.exp(event.deltaY * (event.deltaMode ? 0.05 : 0.002)), pivot);
}, { passive: false });

map.addEventListener("pointermove", (event) => {
  // Until the map is zoomed, a finger scrolls the page.
  if (event.buttons !== 1 || (event.pointerType === "touch" && !view)) return;
  const [now, scale] = [view ?? whole, map.getScreenCTM().a];
  show({ ...now, x: now.x - event.movementX / scale, y: now.y - event.movementY / scale });
});

document.getElementById("fit").addEventListener("click", () => show(null));
document.getElementById("closer").addEventListener("click", () => zoom(1 / 1.6));
document.getElementById("further").addEventListener("click", () => zoom(1.6));
