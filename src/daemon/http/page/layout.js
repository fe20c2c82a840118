// Where switches and their edge ports go. The same network always gets the same picture.

const TURN = 2 * Math.PI;
const mean = (numbers) => numbers.reduce((sum, n) => sum + n, 0) / numbers.length;
const polar = (radius, angle) => ({ x: radius * Math.cos(angle), y: radius * Math.sin(angle) });
/** Screens and names are both wider than they are tall. */
const oval = (radius, angle) => ({ ...polar(radius, angle), x: 1.4 * radius * Math.cos(angle) });

/** Hops from the nearest of `sources`; Infinity where there is no way. */
function hops(neighbours, sources) {
  const distance = neighbours.map(() => Infinity);
  const queue = [...sources];
  sources.forEach((node) => (distance[node] = 0));
  for (const node of queue) {
    for (const next of neighbours[node]) {
      if (distance[next] !== Infinity) continue;
      distance[next] = distance[node] + 1;
      queue.push(next);
    }
  }
  return distance;
}

/** The tiers of a tree or a Clos fabric, host side first, or null for any other shape. */
function tiers(neighbours, leaves) {
  const level = hops(neighbours, leaves);
  const flat = neighbours.some((others, node) => others.some((n) => level[n] === level[node]));
  const top = Math.max(...level);
  if (flat || top === 0 || top > 9) return null;
  const rows = Array.from({ length: top + 1 }, () => []);
  // Depth first from the top, so that siblings stand together.
  const seen = new Set();
  const visit = (node) => {
    if (seen.has(node)) return;
    seen.add(node);
    rows[level[node]].push(node);
    neighbours[node].filter((next) => level[next] < level[node]).forEach(visit);
  };
  [...level.keys()].sort((a, b) => level[b] - level[a]).forEach(visit);
  const share = [];
  rows.forEach((row, depth) => {
    const below = (node) => neighbours[node].filter((n) => level[n] < depth).map((n) => share[n]);
    if (depth > 0) row.sort((a, b) => mean(below(a)) - mean(below(b)) || a - b);
    row.forEach((node, index) => (share[node] = (index + 0.5) / row.length));
  });
  return rows;
}

function inRows(rows, width) {
  const places = [];
  const across = Math.max(...rows.map((row) => row.length)) * width;
  rows.forEach((row, depth) => row.forEach((node, index) => {
    const x = ((index + 0.5) / row.length) * across;
    places[node] = { x, y: -depth * Math.max(120, across / 9), outward: TURN / 4, spread: 1.1 };
  }));
  return places;
}

function inRings(rows) {
  const places = [];
  const steps = rows.length - (rows.at(-1).length === 1 ? 1 : 0);
  const share = (depth) => 1 - depth / steps;
  const needed = (row, depth) => (row.length > 1 ? (row.length * 54) / TURN / share(depth) : 0);
  const outer = Math.max(steps * 70, ...rows.map(needed));
  rows.forEach((row, depth) => row.forEach((node, index) => {
    const radius = outer * share(depth);
    const outward = ((index + 0.5) / row.length) * TURN;
    places[node] = { ...oval(radius, outward), outward, arc: TURN / row.length, radius };
  }));
  return places;
}

/** Chains, folded to fit a screen. */
function inFolds(neighbours, width) {
  const order = new Set();
  for (const end of neighbours.keys()) {
    if (neighbours[end].length > 1) continue;
    for (let node = end; node !== undefined; node = neighbours[node].find((n) => !order.has(n))) {
      order.add(node);
    }
  }
  if (order.size < neighbours.length || neighbours.some((others) => others.length > 2)) return null;
  const columns = order.size <= 6 ? 6 : Math.ceil(Math.sqrt(order.size * 1.6));
  const places = [];
  [...order].forEach((node, index) => {
    const [row, column] = [Math.floor(index / columns), index % columns];
    places[node] = { x: (row % 2 ? columns - 1 - column : column) * width, y: row * width * 0.8 };
  });
  return places;
}

/** Stress majorisation: distance on the page follows distance in hops. */
function byDistance(neighbours, length) {
  const size = neighbours.length;
  const apart = neighbours.map((_, node) => hops(neighbours, [node]));
  const farthest = Math.max(...apart.map((row) => Math.max(...row.filter(Number.isFinite)))) + 1;
  const places = apart.map((_, node) => polar(length * Math.sqrt(node + 1), node * 2.4));
  for (let round = Math.min(300, 2e7 / size ** 2); round > 0; round--) {
    places.forEach((place, a) => {
      let [x, y, total] = [0, 0, 0];
      places.forEach((other, b) => {
        if (a === b) return;
        const wanted = Math.min(apart[a][b], farthest) * length;
        const stretch = wanted / (Math.hypot(place.x - other.x, place.y - other.y) || 1);
        x += (other.x + (place.x - other.x) * stretch) / wanted ** 2;
        y += (other.y + (place.y - other.y) * stretch) / wanted ** 2;
        total += 1 / wanted ** 2;
      });
      if (total) Object.assign(place, { x: x / total, y: y / total });
    });
  }
  return places;
}

/**
 * Places `size` switches joined by `pairs` of indices. `leaves` are those with edge ports, and
 * `room` is the width that a switch and its ports need.
 */
export function placeSwitches(size, pairs, leaves, room) {
  const sets = Array.from({ length: size }, () => new Set());
  for (const [a, b] of pairs.filter(([a, b]) => a !== b)) {
    sets[a].add(b);
    sets[b].add(a);
  }
  const neighbours = sets.map((set) => [...set].sort((a, b) => a - b));
  const ends = [...neighbours.keys()].filter((node) => neighbours[node].length === 1);
  let places = inFolds(neighbours, room);
  const rows = !places && (tiers(neighbours, leaves) ?? tiers(neighbours, ends));
  if (rows) places = rows[0].length <= 12 ? inRows(rows, room * 0.7) : inRings(rows);
  places ??= byDistance(neighbours, room);

  // Elsewhere, ports go in the widest gap between a switch's links; downward if there is a choice.
  places.forEach((place, node) => {
    if ("outward" in place && rows[0].includes(node)) return;
    const toward = (other) => Math.atan2(places[other].y - place.y, places[other].x - place.x);
    const angles = neighbours[node].map(toward).sort((a, b) => a - b);
    const gaps = angles.map((from, index) => {
      const width = (angles[index + 1] ?? angles[0] + TURN) - from;
      return { outward: from + width / 2, spread: Math.min(width * 0.7, 3.6), arc: 0, width };
    });
    const merit = (gap) => gap.width + 0.01 * Math.sin(gap.outward);
    gaps.sort((a, b) => merit(b) - merit(a));
    Object.assign(place, gaps[0] ?? { outward: TURN / 4, spread: 3.6, arc: 0 });
  });
  return places;
}

/** Fans `size` ports out from a switch, at least `reach` away and `gap` apart. */
export function placePorts(home, size, reach, gap) {
  const across = home.arc ? home.arc * (home.radius + reach) : home.spread * reach;
  const fits = Math.max(home.arc ? 1 : 3, Math.floor(across / gap));
  const perRow = Math.ceil(size / Math.ceil(size / fits));
  return Array.from({ length: size }, (_, index) => {
    const row = Math.floor(index / perRow);
    const inRow = Math.min(perRow, size - row * perRow);
    const offset = (index % perRow) - (inRow - 1) / 2;
    const distance = reach + row * gap;
    if (home.arc) {
      const step = Math.min(home.arc / inRow, (1.3 * gap) / (home.radius + distance));
      return oval(home.radius + distance, home.outward + offset * step);
    }
    const step = Math.min(Math.max(home.spread / inRow, gap / distance), 1.2);
    const { x, y } = polar(distance, home.outward + offset * step);
    return { x: home.x + x, y: home.y + y };
  });
}
