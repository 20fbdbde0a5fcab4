// Asking the node, and signing in.

const refreshSeconds = 2;
const patienceSeconds = 10;
// Not a cookie: that would go to every port of this host, and with other sites' requests.
const tokenKey = "rowcast-token";
const main = document.querySelector("main");
let latest, timer, refreshing = Promise.resolve();

async function ask(method, path, reviver) {
  const token = sessionStorage.getItem(tokenKey);
  const response = await fetch(path, {
    method, headers: token ? { Authorization: `Bearer ${token}` } : {}, signal: AbortSignal.timeout(patienceSeconds * 1000),
  });
  if (response.ok) return JSON.parse(await response.text(), reviver);
  const refusal = await response.json().catch(() => ({}));
  throw Object.assign(new Error(refusal.error ?? `HTTP ${response.status}`), { status: response.status });
}

function showSignIn() {
  byId("sign-in-error").textContent = sessionStorage.getItem(tokenKey) ? "That is not this node's token." : "";
  sessionStorage.removeItem(tokenKey);
  main.hidden = byId("lost").hidden = byId("sign-out").hidden = true;
  show("health");
  byId("sign-in").hidden = false;
  byId("token").focus();
}

function showLost(error) {
  show("health", pill("bad", "No answer"));
  document.title = "No answer · rowcast";
  byId("lost").textContent = `The node does not answer (${error.message}).` + (latest ? ` This is how it stood at ${moment(samples.at(-1).at * 1000)}.` : "");
  byId("lost").hidden = false;
  main.classList.add("stale");
}

// A plan replays every trace, and a cache asks its full copy for one, so it is fetched seldom.
const planSeconds = 20;
let plannedAt = 0;

async function refreshPlans(s) {
  if (s.tables.every((t) => t.strategy === "push" || t.strategy === "lazy")) return plans.clear();
  if (Date.now() - plannedAt < planSeconds * 1000) return;
  plannedAt = Date.now();
  const plan = await ask("GET", "v1/plan").catch(() => ({ tables: [] }));
  plans = new Map(plan.tables.map((t) => [t.table, t]));
  showTables(s);
}

async function refreshOnce() {
  clearTimeout(timer);
  try {
    latest = await ask("GET", "v1/status");
    main.hidden = false;
    main.classList.remove("stale");
    byId("sign-in").hidden = byId("lost").hidden = true;
    byId("sign-out").hidden = !sessionStorage.getItem(tokenKey);
    // A refresh out of turn comes too soon to give a rate.
    if (Date.now() / 1000 - (samples.at(-1)?.at ?? 0) > refreshSeconds / 2) record(latest);
    showStatus(latest);
    await refreshListing(latest);
    await refreshPlans(latest);
  } catch (error) {
    if (error.status === 401) return showSignIn();
    showLost(error);
  }
  // A tab that nobody sees costs the node nothing.
  timer = setTimeout(() => document.hidden || refresh(), refreshSeconds * 1000);
}

function refresh() {
  refreshing = refreshing.then(refreshOnce);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(tokenKey, byId("token").value.trim());
  event.target.reset();
  refresh();
});
byId("sign-out").addEventListener("click", () => {
  sessionStorage.removeItem(tokenKey);
  location.reload();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
addEventListener("resize", () => {
  if (main.hidden) return;
  showTopology(latest);
  showCharts();
});
refresh();
