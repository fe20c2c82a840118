// Every string enters the page through here, as a text node or an attribute and never as markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Replaces the children of `parent` that differ, so that focus and selected text survive. */
export function update(parent, children) {
  const wanted = children.flat(Infinity).filter(Boolean);
  const old = [...parent.children];
  wanted.forEach((child, index) => {
    if (!old[index]) parent.append(child);
    else if (!old[index].isEqualNode(child)) old[index].replaceWith(child);
  });
  old.slice(wanted.length).forEach((child) => child.remove());
}

export const badge = (word) => html("span", { class: `badge ${word}` }, word);
export const goto = (id, text = id) => html("button", { class: "goto", "data-id": id }, text);
export const count = (number) => number.toLocaleString("en", { maximumFractionDigits: number < 100 ? 2 : 0 });

// A thing's id is a switch's name, a port's name, or a link's two ports.
export const linkId = (link) => `${link.a} ${link.b}`;
export const switchOf = (port) => port.split(":")[0];

/** Drops that say nothing against the sender: the port was not open yet. */
const ROUTINE = ["unconfigured", "vetting"];
export const dropped = (port) =>
  Object.entries(port.drops).reduce((sum, [reason, n]) => sum + (ROUTINE.includes(reason) ? 0 : n), 0);

export const linkState = (link) => (link.waiting ? "waiting" : link.state);
export const MODE_LETTERS = { open: "O", secure: "S", "multi-host": "M" };

/** A port's own VLAN, or the one that a server has put its hosts in. */
export const vlanOf = (port) => port.sessions?.find(({ vlan }) => vlan)?.vlan ?? port.vlan;
export const isTrunk = (port) => port.vlans?.length > 0;
export const vlanText = (port) =>
  isTrunk(port) ? "trunk" : vlanOf(port) != null && port.role !== "link" && `VLAN ${vlanOf(port)}`;

/** Numbers as ranges: 1-4, 9. */
export const ranges = (numbers) => numbers
  .map((n, i) => (numbers[i - 1] !== n - 1 ? `, ${n}` : numbers[i + 1] !== n + 1 ? `-${n}` : ""))
  .join("").slice(2);

const COLOURS = 8;
let vlans = [];

/** Gives the VLANs in use a colour each, as far as there are colours. Returns them. */
export function noteVlans(ports) {
  const used = ports.filter((port) => port.role !== "link").map(vlanOf).filter((vlan) => vlan != null);
  vlans = [...new Set(used)].sort((a, b) => a - b);
  return vlans;
}
export const vlanClass = (vlan) => vlan != null && `vlan${vlans.indexOf(vlan) % COLOURS}`;

export const isRefused = (port) => port.sessions?.some(({ state }) => state === "failed");
export const classes = (...names) => names.flat().filter(Boolean).join(" ");
