// Members stand on a ring in the order of their names, so each keeps its place as links come and go.

const stateTones = { online: "good", active: "busy", passive: "idle", stopped: "idle", unreachable: "bad", failed: "bad" };
const engineMarks = { sqlite: "SQLite", postgres: "PG" };
const slowSeconds = 10;
const roomyMembersMax = 8;

// A member that is away is never up to date, whatever it last said.
const lagOf = (m) => m.reachable || m.lag_seconds > 0 ? m.lag_seconds : Infinity;
const isSlow = (m) => m.reachable && m.lag_seconds >= slowSeconds;
const toneOf = (m) => isSlow(m) ? "warn" : stateTones[m.state] ?? "idle";
const byName = (a, b) => a.name.localeCompare(b.name, "en", { numeric: true });
const shorten = (text, length) => [...text].length > length ? [...text].slice(0, length - 1).join("") + "…" : text;

function lagText(m) {
  if (m.self) return "this node";
  if (lagOf(m) === Infinity) return "lag unknown";
  return lagOf(m) === 0 ? "in sync" : `${duration(lagOf(m))} behind`;
}

function placeOnRing(members, width) {
  const crowded = members.length > roomyMembersMax, narrow = width < 480;
  const height = crowded ? Math.min(width, 560) : members.length > 2 ? 340 : 200;
  const ry = crowded ? height / 2 - (narrow ? 58 : 92) : height / 2 - 72;
  const rx = crowded ? ry : Math.min(width / 2 - 62, 210);
  const size = crowded ? Math.max(2, Math.min(8, 2.3 * ry / members.length)) : narrow && members.length > 4 ? 21 : 27;
  const first = members.length === 2 ? -Math.PI : -Math.PI / 2;
  const places = members.map((member, i) => {
    const angle = first + 2 * Math.PI * i / members.length, out = members.length > 1 ? 1 : 0;
    return { member, angle, x: out * rx * Math.cos(angle), y: out * ry * Math.sin(angle) + (members.length === 3 ? ry / 4 : 0) };
  });
  return { places, crowded, narrow, height, size };
}

function drawLinks({ places, crowded }, links) {
  const drawn = [];
  places.forEach((a, i) => places.slice(0, i).forEach((b, j) => {
    const names = (from, to) => from.member.neighbours?.includes(to.member.name);
    if (!a.member.reachable || !b.member.reachable || !(names(a, b) || names(b, a))) return;
    const other = a.member.self ? b.member : b.member.self ? a.member : null;
    const standby = other && !links.some((link) => link.node === other.name && link.carries && !link.held);
    const bend = crowded ? 0.42 - 0.12 * Math.hypot(a.x - b.x, a.y - b.y) / Math.hypot(a.x, a.y) : 0.5;
    drawn[other ? "push" : "unshift"](svg("path", {
      class: `link ${other ? "own" : ""} ${standby ? "standby" : ""}`, "data-ends": `${i} ${j}`,
      d: `M${a.x} ${a.y}Q${(a.x + b.x) * bend} ${(a.y + b.y) * bend} ${b.x} ${b.y}`,
    }));
  }));
  return drawn;
}

function radialLabel({ member: m, angle }, { size, narrow }) {
  const side = Math.cos(angle) < -1e-9 ? -1 : 1, degrees = angle * 180 / Math.PI + (side < 0 ? 180 : 0);
  const lag = !narrow && (isSlow(m) || !m.reachable) && lagOf(m) < Infinity ? ` · ${duration(Math.round(lagOf(m)))}` : "";
  return svg("text", { transform: `rotate(${degrees})`, x: side * (size + 6), dy: ".35em", "text-anchor": side < 0 ? "end" : "start" },
    shorten(m.name, narrow || lag ? 10 : 14) + lag);
}

function levelLabels({ member: m, angle, y }, { size, narrow }) {
  const top = y < -1 && Math.sin(angle) < -0.3 ? -size - 28 : size + 22;
  const text = (attributes, content) => svg("text", { "text-anchor": "middle", ...attributes }, content);
  return [
    text({ class: "engine", dy: ".35em" }, engineMarks[m.engine] ?? ""),
    text({ class: "name", y: top }, shorten(m.name, narrow ? 12 : 20)),
    text({ y: top + 16 }, m.state === "online" ? lagText(m) : narrow || m.self ? m.state : `${m.state} · ${lagText(m)}`),
  ];
}

function drawMember(place, index, ring) {
  const m = place.member, description = `${m.name}: ${m.state}, ${lagText(m)}`;
  return svg("g", {
    class: `member ${toneOf(m)} ${m.reachable ? "" : "away"}`, transform: `translate(${place.x} ${place.y})`,
    "data-index": index, pointerenter: () => pointAt(`${index}`), pointerleave: () => pointAt(null),
  },
  svg("title", {}, description),
  m.self && svg("circle", { class: "halo", r: ring.size + (ring.crowded ? 2 : 5) }),
  svg("circle", { r: ring.size }),
  ring.crowded ? radialLabel(place, ring) : levelLabels(place, ring));
}

// pointAt fades all but one member and its neighbours.
function pointAt(index) {
  const picture = byId("topology").firstChild, near = new Set([index]);
  picture.classList.toggle("pointed", index !== null);
  for (const link of picture.querySelectorAll(".link")) {
    const ends = link.dataset.ends.split(" ");
    if (link.classList.toggle("near", ends.includes(index))) ends.forEach((end) => near.add(end));
  }
  for (const member of picture.querySelectorAll(".member")) member.classList.toggle("near", near.has(member.dataset.index));
}

function showTopology({ members, links }) {
  const width = byId("topology").clientWidth, sorted = members.toSorted(byName);
  const self = Math.max(0, sorted.findIndex((m) => m.self));
  const ring = placeOnRing([...sorted.slice(self), ...sorted.slice(0, self)], width);
  show("topology", members.length === 0 ? note("The members are not known while the database does not answer.") : svg("svg", {
    class: ring.crowded ? "crowded" : "", viewBox: `${-width / 2} ${-ring.height / 2} ${width} ${ring.height}`,
    role: "img", "aria-label": "The members and their links",
  }, drawLinks(ring, links), ring.places.map((place, i) => drawMember(place, i, ring))));

  const groups = Map.groupBy(members, (m) => isSlow(m) ? "lagging" : m.state);
  show("states", [...groups].sort(([, a], [, b]) => b.length - a.length)
    .map(([state, group]) => html("span", { class: toneOf(group[0]) }, bold(group.length), ` ${state}`)));
}
