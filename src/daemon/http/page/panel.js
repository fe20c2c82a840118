// A switch drawn as its front panel: odd ports above even ones, in blocks of twelve.

import { MODE_LETTERS, classes, dropped, html, isRefused, isTrunk, svg, vlanClass, vlanOf, vlanText } from "./dom.js";

const BLOCK = 12;
const PITCH = 27;
const GAP = 12;
const MARGIN = 14;
export const PANEL_HEIGHT = 124;

const numberOf = (port) => port.port.split(":")[1];
const columnX = (index) => MARGIN + Math.floor(index / 2) * PITCH + Math.floor(index / BLOCK) * GAP;
export const panelWidth = (ports) => Math.max(columnX(ports - 1) + PITCH + MARGIN - 4, 130);
/** The middle of a port's socket, from the panel's corner. */
export const socketAt = (index) => ({ x: columnX(index) + 11.5, y: index % 2 ? 87 : 57 });

const looks = (port, hasHost, alarm, selected) => classes(
  "socket", port.role, hasHost && "host", port.up === false && "unplugged",
  (dropped(port) > 0 || alarm || isRefused(port)) && "alarm",
  isTrunk(port) ? "trunk" : port.role !== "link" && vlanClass(vlanOf(port)),
  port.port === selected && "selected",
);
const letter = (port) => (port.role === "link" ? "⇅" : MODE_LETTERS[port.mode]);
const caption = (port) =>
  [port.port, port.description, port.role === "edge" ? port.mode : port.role, vlanText(port), ...port.ips.slice(0, 2)]
    .filter(Boolean).join(" · ");

/** For the map. `spot` is the middle of the socket. */
export function drawSocket(port, index, spot, hasHost, alarm, selected) {
  const attributes = { "data-id": port.port, tabindex: 0, role: "button", transform: `translate(${spot.x} ${spot.y})` };
  return svg("g", { ...attributes, class: looks(port, hasHost, alarm, selected) },
    svg("title", {}, caption(port)),
    svg("rect", { x: -11.5, y: -13, width: 23, height: 26, rx: 3 }),
    svg("rect", { class: "stripe", x: -10.5, y: 7, width: 21, height: 5 }),
    svg("text", { y: -2 }, letter(port)),
    svg("text", { class: "label", y: index % 2 ? 22 : -21 }, numberOf(port)));
}

/** For the side panel, where the blocks wrap and a finger can hit each port. */
export function frontPanel(ports, hosts) {
  const used = new Set(hosts.map((host) => host.port));
  const socket = (port) => html("button",
    { "data-id": port.port, title: caption(port), class: looks(port, used.has(port.port)) },
    html("small", {}, numberOf(port)), letter(port));
  const blocks = Map.groupBy(ports, (_, index) => Math.floor(index / BLOCK));
  return html("div", { class: "front" }, [...blocks.values()].map((block) => html("div", {}, block.map(socket))));
}
