// The node keeps no history, so the charts show what this page has seen.

const historySecondsMax = 600;
const samples = [];

function record(status) {
  const at = Date.now() / 1000, last = samples.at(-1);
  const lags = (members) => Math.max(0, ...members.filter((m) => !m.self).map(lagOf));
  // With no engine the database did not answer, and the zeros mean nothing.
  const known = status.engine !== "";
  const continues = known && last?.known && at - last.at < 15;
  const rate = (field) => continues && status[field] >= last[field] ? (status[field] - last[field]) / (at - last.at) : NaN;
  samples.push({
    at, known, rows_captured: status.rows_captured, rows_applied: status.rows_applied,
    captured: rate("rows_captured"), applied: rate("rows_applied"),
    lag: known ? lags(status.members) : NaN, reachableLag: known ? lags(status.members.filter((m) => m.reachable)) : NaN,
    afterGap: !continues,
  });
  while (at - samples[0].at > historySecondsMax) samples.shift();
}

function roundUp(value) {
  const magnitude = 10 ** Math.floor(Math.log10(value));
  return magnitude * [1, 2, 4, 6, 8, 10].find((step) => step * magnitude >= value);
}

// runsOf splits a series where it is not known, so that no line spans a gap.
function runsOf(field) {
  const runs = [[]];
  for (const sample of samples) {
    if (sample.afterGap || !Number.isFinite(sample[field])) runs.push([]);
    if (Number.isFinite(sample[field])) runs.at(-1).push(sample);
  }
  return runs.filter((run) => run.length > 0);
}

function showChart(id, { title, series, format, least }) {
  const card = byId(id), width = card.clientWidth - 2 * parseFloat(getComputedStyle(card).paddingLeft);
  const height = Math.max(130, byId("topology").clientHeight / 2 - 44), left = 48, top = 6, bottom = height - 18;
  const now = samples.at(-1), span = [60, 120, 300].find((s) => s >= now.at - samples[0].at) ?? historySecondsMax;
  const ceiling = roundUp(Math.max(least, ...series.flatMap(({ field }) => samples.map((s) => s[field]).filter(Number.isFinite))));
  const x = (sample) => (width - (width - left) * (now.at - sample.at) / span).toFixed(1);
  const y = (value) => (bottom - (bottom - top) * value / ceiling).toFixed(1);
  const draw = ({ field, tone }) => runsOf(field).map((run) => {
    const points = run.map((sample) => `${x(sample)} ${y(sample[field])}`).join("L");
    return svg("g", { class: tone },
      svg("path", { class: "area", d: `M${x(run[0])} ${bottom}L${points}V${bottom}Z` }),
      svg("path", { class: "curve", d: `M${points}h0` }));
  });
  const latest = (field) => Number.isNaN(now[field]) ? "–" : format(now[field]);
  show(id,
    html("div", { class: "heading" }, html("h2", {}, title), html("div", { class: "legend" },
      series.map(({ name, field, tone }) => html("span", { class: tone }, `${name} `, bold(latest(field)))))),
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${title} over time` },
      [0, ceiling / 2, ceiling].map((value) => [
        svg("path", { class: "rule", d: `M${left} ${y(value)}H${width}` }),
        svg("text", { x: left - 8, y: y(value), dy: ".35em", "text-anchor": "end" }, format(value)),
      ]),
      svg("text", { x: left, y: height }, `${duration(span)} ago`),
      svg("text", { x: width, y: height, "text-anchor": "end" }, "now"),
      series.map(draw)));
}

function showCharts() {
  showChart("rate-chart", {
    title: "Rows per second", format: number, least: 10,
    series: [{ name: "captured", field: "captured", tone: "accent" }, { name: "applied", field: "applied", tone: "good" }],
  });
  showChart("lag-chart", {
    title: "Worst lag", format: duration, least: 0.1,
    series: [{ name: "any member", field: "lag", tone: "warn" }, { name: "reachable", field: "reachableLag", tone: "busy" }],
  });
}
