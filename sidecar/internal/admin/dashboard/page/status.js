// The parts of the page that GET /v1/status fills.

function healthOf(s) {
  const away = s.members.filter((m) => !m.reachable).length, slow = s.members.filter(isSlow).length;
  if (s.copy === "database unavailable") return ["bad", "Database unavailable"];
  if (s.cut_off) return ["bad", "Cut off from the cluster"];
  if (!s.ready) return ["busy", s.copy[0].toUpperCase() + s.copy.slice(1)];
  if (away > 0) return ["warn", `${counted(away, "member")} away`];
  if (s.problems.length > 0) return ["warn", counted(s.problems.length, "problem")];
  if (s.last_audit?.differing > 0) return ["warn", "The last audit found differences"];
  if (slow > 0) return ["warn", `${counted(slow, "member")} lagging`];
  return ["good", "All is well"];
}

function showFigures(s) {
  const now = samples.at(-1), online = s.members.filter((m) => m.state === "online").length, rate = now.captured + now.applied;
  const figure = (title, value, tone) => html("div", { class: `card ${now.known && tone || ""}` }, note(title), bold(now.known ? value : "–"));
  show("figures",
    figure("Members online", `${online} of ${s.members.length}`, online < s.members.length && "warn"),
    figure("Worst lag", now.lag === 0 ? "none" : duration(now.lag), now.lag >= slowSeconds && "warn"),
    figure("Rows/s", Number.isNaN(rate) ? "–" : number(rate)),
    figure("Backlog", number(s.backlog)),
    figure("Conflicts", number(s.conflicts), s.conflicts > 0 && "warn"),
    figure("Parked rows", number(s.parked), s.parked > 0 && "bad"));
}

function showProgress(s) {
  show("progress", s.links.filter((link) => link.progress).map(({ node, progress: { rows, total } }) => [
    html("div", { class: "heading" }, html("h2", {}, `Copying from ${node}`),
      note(total > rows ? `${number(rows)} of about ${counted(total, "row")}` : counted(rows, "row"))),
    html("progress", total > 0 ? { value: rows, max: Math.max(rows, total) } : {}),
  ]));
}

function showMembers(s) {
  // Those that need attention come first.
  const rank = (m) => ["bad", "warn", "busy", "idle", "good"].indexOf(toneOf(m));
  show("members", grid(s.members.toSorted((a, b) => rank(a) - rank(b) || byName(a, b)), {
    Name: (m) => html("b", { title: [m.name, `rowcast ${m.version}`, ...m.addresses ?? []].join("\n") }, m.name),
    State: (m) => pill(stateTones[m.state] ?? "idle", m.state),
    Lag: (m) => [lagText(m), m.lag_rows > 0 && html("span", { class: "note" }, ` · ${counted(m.lag_rows, "row")}`)],
    Engine: (m) => m.engine,
  }), s.links.filter((link) => link.held).map((link) => note(`The link to ${link.node || link.address} is held: ${link.held}`)));
}

function flagsOf(t) {
  const flags = present([
    t.partial && pill("accent", "partial"),
    t.changed && pill("busy", "changed"),
    t.exceeded && pill("bad", "exceeded"),
    t.out_of_touch && pill("warn", "out of touch"),
    t.write_locked && pill("warn", "write-locked"),
    t.read_locks > 0 && pill("accent", counted(t.read_locks, "read lock")),
    t.mismatches && pill("bad", "schema differs"),
    t.unkeyed > 0 && pill("bad", `${number(t.unkeyed)} unkeyed`),
  ]);
  return flags.length > 0 ? html("div", { class: "pills" }, flags) : html("span", { class: "note" }, "none");
}

// plans maps a table's name to what the planner says of it. Its column shows once it has any.
let plans = new Map();

function planOf({ name }) {
  const plan = plans.get(name);
  if (!plan) return null;
  const cost = (strategy) => number(plan.strategies.find((p) => p.strategy === strategy).cost);
  return html("span", { class: "plan", title: plan.reason }, plan.best === plan.current ? `keep ${plan.current}` :
    [pill("accent", plan.best), ` would cost ${cost(plan.best)}, and ${plan.current} costs ${cost(plan.current)}`]);
}

function showTables(s) {
  const tally = (tone, n) => n > 0 ? pill(tone, number(n)) : html("span", { class: "note" }, "0");
  show("tables", s.tables.length === 0 ? note("No table replicates yet.") : grid(s.tables, {
    Name: (t) => html("b", { title: `${t.name} (${t.key.join(", ")})` }, t.name),
    Strategy: (t) => t.strategy,
    Plan: plans.size > 0 && planOf,
    Flags: flagsOf,
    Conflicts: (t) => tally("warn", t.conflicts),
    Parked: (t) => tally("bad", t.parked),
  }),
  [...plans.values()].filter((plan) => plan.last_switch).map((plan) => note(bold(plan.table), ` switched to ${plan.current}, since ${plan.last_switch}.`)),
  s.skipped.map((skip) => note(bold(skip.table), ` does not replicate: ${skip.reason}`)),
  (s.not_carried ?? []).map((what) => note(`Not carried over from the cluster's schema: ${what}`)));
}

function showAudit({ last_audit: audit }) {
  if (!audit) return show("audit", note("None has run since the node started. ", html("code", {}, "rowcast verify"), " runs one."));
  const verdict = audit.equal ? pill("good", "The copies are equal") :
    audit.differing > 0 ? pill("bad", `${counted(audit.differing, "row")} differed`) : pill("warn", "Not known to be equal");
  show("audit",
    html("div", { class: "heading" }, verdict, note(
      `${number(audit.repaired)} repaired · ${number(audit.parked)} parked · ${counted(audit.orphans, "orphan")} · `, relative(audit.time))),
    (audit.problems ?? []).map((problem) => note(problem)));
}

function showSchedules({ schedules }) {
  show("schedules", !schedules?.length ? note("There are none.") : [grid(schedules, {
    Job: (job) => bold(job.name),
    When: (job) => html("code", {}, job.when),
    Last: (job) => job.running ? pill("busy", "running") : job.error ? pill("bad", "failed") : job.last ? relative(job.last) : "–",
    Next: (job) => job.next ? relative(job.next) : "–",
  }), schedules.filter((job) => job.error).map((job) => note(`${job.name}: ${job.error}`))]);
}

function showStatus(s) {
  const [tone, health] = healthOf(s);
  document.title = `${s.node} · ${health} · rowcast`;
  show("identity", bold(s.node), present([s.engine, `rowcast ${s.version}`]).join(" · "));
  show("health", pill(tone, health));
  show("problems", s.problems.length > 0 && html("ul", { "aria-label": "Problems" }, s.problems.map((problem) => html("li", {}, problem))));
  for (const part of [showProgress, showFigures, showTopology, showCharts, showTables, showMembers, showAudit, showSchedules]) part(s);
}
