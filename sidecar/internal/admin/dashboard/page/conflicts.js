// The conflict log and the parked rows, from GET /v1/conflicts.

const entriesStep = 10;
const listingSecondsMax = 30;
const listing = { table: "", after: "", shown: entriesStep, page: { conflicts: [], parked: [] }, readFor: null, readAt: 0 };

// Numbers keep their spelling, since JavaScript would round a 64-bit integer.
const keepDigits = (_, value, context) => typeof value === "number" ? { digits: context?.source ?? `${value}` } : value;

function literal(value) {
  if (value === undefined) return "";
  if (value === null) return "NULL";
  if (typeof value === "string") return JSON.stringify(value);
  if ("base64" in value) return `blob, in base64: ${value.base64}`;
  return value.digits ?? value.float ?? `text, in base64: ${value.text_base64}`;
}

const keyText = (key) => Object.entries(key).map(([name, value]) => `${name}=${literal(value)}`).join(", ");
const authorOf = (write) => write.time ? `${write.node || "an unknown node"}, ${moment(write.time)}` : "from before rowcast";

// sideBySide gives each write a column, and marks the columns that the node says differ.
function sideBySide(sides, differing) {
  const rows = sides.map(({ write }) => new Map(Object.entries(write.row ?? {})));
  const columns = new Set(rows.flatMap((row) => [...row.keys()]));
  return html("table", { class: "row" },
    html("thead", {}, html("tr", {}, html("th", {}), sides.map(({ title, tone, write }) =>
      html("th", { class: tone }, bold(write.deleted ? `${title}: a delete` : title), ` ${authorOf(write)}`)))),
    html("tbody", {}, [...columns].map((column) => {
      const values = rows.map((row) => literal(row.get(column))), differ = differing?.includes(column);
      return html("tr", {}, html("th", {}, column), values.map((value, i) => html("td", { class: differ ? sides[i].tone : "" }, html("div", {}, value))));
    })));
}

function drawConflict(c) {
  const path = `v1/conflicts/${encodeURIComponent(c.id)}`, what = `${c.table} (${keyText(c.loser.key)})`;
  const restore = (event) => act(event.target, "POST", `${path}/restore`, `Restored ${what}. What it replaced is now in the log.`);
  const dismiss = (event) => confirm(`Forget the losing row of ${what} on every node? This cannot be undone.`) &&
    act(event.target, "DELETE", path, `Dismissed the conflict in ${what}.`);
  return html("article", { class: "entry", "data-id": c.id },
    html("div", { class: "heading" },
      html("div", { class: "pills" }, bold(c.table), html("code", {}, keyText(c.loser.key)), pill("idle", c.kind)),
      html("div", { class: "pills" },
        html("button", { class: "restore", click: restore }, "Restore the loser"),
        html("button", { class: "dismiss", click: dismiss }, "Dismiss"))),
    sideBySide([{ title: "Lost", tone: "bad", write: c.loser }, { title: "Won", tone: "good", write: c.winner }], c.differ));
}

function drawParked(p) {
  return html("article", { class: "entry" },
    html("div", { class: "pills" }, bold(p.table), html("code", {}, keyText(p.key))),
    html("p", { class: "bad" }, p.reason),
    sideBySide([{ title: "Written by", tone: "idle", write: p }]));
}

async function act(button, method, path, success) {
  button.disabled = true;
  const [tone, text] = await ask(method, path).then(() => ["good", success], (error) => ["bad", error.message]);
  button.disabled = false;
  fill(byId("outcome"), { class: tone }, []).textContent = text;
  relist({});
}

function relist(changes) {
  Object.assign(listing, changes, { readFor: null });
  refresh();
}

function showListing() {
  const { page, shown, after } = listing, partial = page.next || after;
  const button = (text, click) => html("button", { click }, text);
  const entries = (all, draw, none) => [
    all.length === 0 && note(partial ? "None on this page." : none),
    all.slice(0, shown).map(draw),
    all.length > shown && html("div", { class: "entry" }, button(`Show more (${number(all.length - shown)} left)`, () => {
      listing.shown += entriesStep;
      showListing();
    })),
  ];
  const newestFirst = page.conflicts.toSorted((a, b) => Date.parse(b.found) - Date.parse(a.found));
  show("conflicts", entries(newestFirst, drawConflict, "No write has lost to another."),
    partial && html("div", { class: "entry pills" },
      after && button("First page", () => relist({ after: "", shown: entriesStep })),
      page.next && button("Next page", () => relist({ after: listing.page.next, shown: entriesStep }))));
  show("parked", entries(page.parked, drawParked, "Every row from other nodes fits."));
}

// refreshListing reads the log when its counts have moved, and now and then besides.
async function refreshListing(status) {
  const tables = status.tables.filter((t) => t.conflicts + t.parked > 0);
  if (!tables.some((t) => t.name === listing.table) && listing.table) Object.assign(listing, { table: "", after: "" });
  show("conflict-table", tables.length > 1 && [html("option", { value: "" }, "All tables"), tables.map((t) => html("option", { value: t.name }, t.name))]);
  byId("conflict-table").value = listing.table;

  const wanted = JSON.stringify([listing.table, listing.after, tables.map((t) => [t.name, t.conflicts, t.parked])]);
  if (wanted === listing.readFor && Date.now() - listing.readAt < listingSecondsMax * 1000) return;
  try {
    listing.page = await ask("GET", `v1/conflicts?${new URLSearchParams({ table: listing.table, after: listing.after })}`, keepDigits);
    Object.assign(listing, { readFor: wanted, readAt: Date.now() });
    showListing();
  } catch (error) {
    listing.readFor = null;
    for (const id of ["conflicts", "parked"]) show(id, note(`The list cannot be read now: ${error.message}`));
  }
}

byId("conflict-table").addEventListener("change", (event) => relist({ table: event.target.value, after: "", shown: entriesStep }));
