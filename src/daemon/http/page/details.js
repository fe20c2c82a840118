// The side panel: what is known about the selected switch, port or link.

import { badge, count, dropped, goto, html, linkId, linkState, ranges, svg, switchOf } from "./dom.js";
import { frontPanel } from "./panel.js";
import { explanation } from "./why.js";

const UNITS = { us2: "µs²", us: "µs", ms: "ms" };

const table = (rows) =>
  html("table", {}, rows.filter(Boolean).map((row) => html("tr", {}, row.map((cell) => html("td", {}, cell)))));
const section = (title, rows) => rows.length > 0 && [html("h3", {}, title), table(rows)];
const linkRow = (link) => [goto(linkId(link), `${link.a} – ${link.b}`), badge(linkState(link))];
const problem = ({ message, help }) =>
  [html("p", {}, message), help && html("p", { class: "faint" }, help)];

function overview({ status, ports, links }) {
  const troubled = status.switches.filter((one) => one.problem).slice(0, 10);
  const dropping = ports.filter((port) => dropped(port) > 0).sort((a, b) => dropped(b) - dropped(a));
  return [
    html("h2", {}, "Network"),
    html("p", { class: "faint" }, "Choose a switch, a port or a link, or search for a host to see whether it can talk."),
    section("Controller", [["role", status.role], ["profile", status.profile], ["version", status.version]]),
    troubled.length > 0 && [html("h3", {}, "Problems"), troubled.map((one) => problem(one.problem))],
    section("Links that wait for approval", links.filter((link) => link.waiting).map(linkRow)),
    section("Links not verified", links.filter((link) => link.state !== "verified" && !link.waiting).slice(0, 20).map(linkRow)),
    section("Blocked ports", ports.filter((port) => port.role === "blocked").map(({ port }) => [goto(port)])),
    section("Most drops", dropping.slice(0, 10).map((port) => [
      goto(port.port),
      Object.entries(port.drops).map(([reason, frames]) => `${reason} ${count(frames)}`).join("\n"),
    ])),
  ];
}

function switchDetails(one, { ports, links, hosts }) {
  const own = (port) => switchOf(port) === one.name;
  return [
    html("h2", {}, `Switch ${one.name} `, badge(one.state)),
    html("p", { class: "faint" }, one.address),
    one.problem && problem(one.problem),
    frontPanel(ports.filter(({ port }) => own(port)), hosts),
    section("Hosts", hosts.filter(({ port }) => own(port)).map((host) =>
      [goto(host.port), [host.ips[0] ?? host.mac, host.name ?? host.description].filter(Boolean).join(" · ")])),
    section("Links", links.filter((link) => own(link.a) || own(link.b)).map(linkRow)),
  ];
}

function portDetails(port, { links, hosts }, { registers, why }) {
  const cell = ({ name, slot, value }) => [slot === null ? name : `${name}[${slot}]`, value];
  const filled = registers.filter(({ slot, value }) => slot === null || value !== "-");
  return [
    html("h2", {}, `Port ${port.port} `, badge(port.role)),
    port.description && html("p", {}, port.description),
    explanation(why),
    table([
      ["switch", goto(switchOf(port.port))],
      port.up !== null && ["state", port.up ? "up" : "down"],
      ["mode", port.monitored ? `${port.mode}, monitored` : port.mode],
      port.vlan != null && ["VLAN", `${port.vlan}`],
      port.vlans?.length > 0 && ["tagged VLANs", ranges(port.vlans)],
      port.auth?.length > 0 && ["authentication", port.auth.join(", ")],
      port.trust.length > 0 && ["trust", port.trust.join(", ")],
      port.neighbour && ["LLDP name", port.neighbour],
      ["MAC lock", port.mac ?? "none"],
      ["IP locks", port.ips.join("\n") || "none"],
    ]),
    section("Drops", Object.entries(port.drops).map(([reason, frames]) => [reason, count(frames)])),
    section("Hosts", hosts.filter((host) => host.port === port.port).map((host) =>
      [host.mac, [host.origin, host.name, host.vlan && `VLAN ${host.vlan}`].filter(Boolean).join("\n")])),
    section("Authentication", (port.sessions ?? []).map((session) =>
      [session.mac, [badge(session.state), " ", [session.identity, session.cause].filter(Boolean).join("\n")]])),
    section("Links", links.filter((link) => [link.a, link.b].includes(port.port)).map(linkRow)),
    section("Registers, read from the switch", filled.map(cell)),
  ];
}

/** Bars for the figures of one unit, with a line at the one that is their bound. */
function chart(figures, unit) {
  const isBound = ({ name }) => /bound|fence/.test(name);
  const [bounds, bars] = [figures.filter(isBound), figures.filter((figure) => !isBound(figure))];
  const limit = bounds.length ? Math.max(...bounds.map(({ value }) => value)) : Infinity;
  const most = Math.max(...figures.map(({ value }) => value), 1e-9);
  const x = (value) => 90 + (130 * Math.max(value, 0)) / most;
  const height = 16 * (bars.length + bounds.length);
  const caption = ({ name, value }, row) => [
    svg("text", { y: row * 16 + 11 }, name),
    svg("text", { x: 328, y: row * 16 + 11, "text-anchor": "end" }, `${count(value)} ${unit}`),
  ];
  return svg("svg", { class: "chart", viewBox: `0 0 328 ${height}` },
    [...bars, ...bounds].map(caption),
    bars.map(({ value }, row) => svg("rect", {
      class: value > limit ? "over" : "", x: 90, y: row * 16 + 2, width: x(value) - 89, height: 11,
    })),
    bounds.map(({ value }) => svg("line", { x1: x(value), x2: x(value), y1: 0, y2: height })));
}

/** Each round trip in order, on a logarithmic scale. One below the bound is enough to pass. */
function samplesChart(samples, bound) {
  const all = [...samples, bound].map((value) => Math.max(value, 1));
  const [low, high] = [Math.min(...all), Math.max(...all)];
  const y = (value) => 100 - (90 * Math.log(Math.max(value, 1) / low)) / (Math.log(high / low) || 1);
  const tick = (value) => svg("text", { x: 62, y: y(value) + 4, "text-anchor": "end" }, `${count(value)} µs`);
  const clear = (value) => Math.abs(y(value) - y(bound)) > 12;
  return svg("svg", { class: "chart", viewBox: "0 0 328 110" },
    [bound, ...[low, high].filter(clear)].map(tick),
    svg("line", { x1: 68, x2: 290, y1: y(bound), y2: y(bound) }),
    svg("text", { x: 294, y: y(bound) + 4 }, "bound"),
    samples.map((value, index) => svg("circle", {
      class: value > bound ? "over" : "", cx: 68 + (222 * (index + 0.5)) / samples.length, cy: y(value), r: 3,
    }, svg("title", {}, `${count(value)} µs`))));
}

function checkDetails([title, check]) {
  const figures = Object.entries(check.figures).map(([key, value]) => {
    const words = key.split("_");
    const unit = UNITS[words.at(-1)];
    return { name: (unit ? words.slice(0, -1) : words).join(" "), unit, value };
  });
  figures.sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  return html("div", { class: "check" },
    badge(check.verdict), html("b", {}, title), html("p", {}, check.evidence),
    check.samples_us && check.figures.bound_us
      ? samplesChart(check.samples_us, check.figures.bound_us)
      : [...Map.groupBy(figures, ({ unit }) => unit)].map(([unit, same]) =>
        unit && same.length > 1 && chart(same, unit)));
}

function linkDetails(link) {
  return [
    html("h2", {}, "Link ", goto(link.a), " – ", goto(link.b), " ", badge(linkState(link))),
    link.waiting && html("div", { id: "why", class: "waiting" },
      html("p", {}, "It has passed its checks. If you know that a cable joins these ports:"),
      html("pre", {}, `secap links approve ${link.a}`)),
    link.suspects?.length > 0 && html("p", {}, `Suspect switches: ${link.suspects.join(", ")}`),
    Object.entries(link.checks).map(checkDetails),
  ];
}

/** `read` is what has been asked about the selected port: its registers, and its `why`. */
export function details(state, selected, read) {
  const one = state.status.switches.find(({ name }) => name === selected);
  const port = state.ports.find((view) => view.port === selected);
  const link = state.links.find((view) => linkId(view) === selected);
  if (one) return switchDetails(one, state);
  if (port) return portDetails(port, state, read);
  return link ? linkDetails(link) : overview(state);
}
