// Poll the site and fill the page in. Peers choose their own names, so everything goes in as
// text; the Content-Security-Policy makes the browser refuse innerHTML.

import { drawChart, toRates } from "./chart.js";
import { NOTHING, count, duration, percent, rate, ratio, size } from "./units.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;
const MEANS = ["reference", "delta", "compression", "unpacking"];

const byId = (id) => document.getElementById(id);
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

const pill = (text, tone) => element("span", text, `pill ${tone}`);

// These two leave unchanged content alone, so that a selection survives the next poll.
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function setChildren(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

function fillTable(id, rows) {
  const table = byId(id);
  const headings = table.tHead.rows[0].cells;
  const toRow = (values) => {
    const row = document.createElement("tr");
    values.forEach((value, column) => {
      const cell = row.insertCell();
      cell.dataset.heading = headings[column].textContent;
      cell.append(value);
    });
    return row;
  };
  table.classList.toggle("empty", rows.length === 0);
  setChildren(table.tBodies[0], rows.map(toRow));
}

function showState(text, tone) {
  setText("state", text);
  byId("state").className = `pill ${tone}`;
}

function showSite(site) {
  document.title = `${site.name} · sendonce`;
  setText("name", site.name);
  setText("about", `sendonce ${site.role} · up ${duration(site.uptime_seconds)}`);
  if (site.draining) showState("Draining", "warn");
  else if (site.ready) showState("Ready", "good");
  else showState(site.role === "connect" ? "No link" : "Not listening", "bad");

  const details = [
    `Version ${site.version}`,
    `buffers ${size(site.buffer_used)} of ${size(site.buffer_size)}`,
    `UUID ${site.uuid}`,
  ];
  setText("details", details.join(" · "));
  // The age counts in minutes, so that the text stays still long enough to be copied.
  const when = (seconds) => (seconds < 120 ? "Just now" : `${duration(seconds)} ago`);
  const problems = site.problems.map((it) => `${when(it.seconds_ago)}, ${it.text}`);
  const notes = [...problems, ...site.hints.map((hint) => hint.text)];
  setChildren(byId("hints"), notes.map((text) => element("li", text)));
}

function showSavings({ traffic, link_bytes: link, ratio: value }) {
  setText("ratio", ratio(value));
  setText(
    "crossed",
    traffic.plain ? `${size(traffic.plain)} crossed as ${size(link)}` : "Nothing has crossed yet",
  );
  const parts = [...MEANS.map((means) => [means, traffic[means]]), ["link", link]];
  const whole = traffic.plain ? sum(parts.map(([, bytes]) => bytes)) : 0;
  for (const [part, bytes] of parts) {
    setText(`${part}-size`, size(bytes));
    setText(`${part}-share`, percent(bytes, whole));
    byId(`${part}-bar`).style.flexBasis = `${whole ? (100 * bytes) / whole : 0}%`;
  }
}

function showTraffic(rates) {
  setText("plain-rate", rate(rates.at(-1)?.plain ?? 0));
  setText("link-rate", rate(rates.at(-1)?.link ?? 0));
  drawChart(byId("chart"), rates);
}

const peerRow = (peer) => [
  peer.name,
  peer.links_up ? pill(peer.links_up > 1 ? `${peer.links_up} up` : "Up", "good") : pill("Down", "bad"),
  peer.links_up && peer.round_trip_seconds
    ? `${(1000 * peer.round_trip_seconds).toFixed(1)} ms`
    : NOTHING,
  peer.congestion_control ?? NOTHING,
  count(peer.streams_active),
  count(peer.repairs),
  size(peer.traffic.plain),
  size(peer.link_bytes),
  ratio(peer.ratio),
];

const forwardRow = ({ name, listen, target, streams_active: open, outcomes, traffic }) => [
  name,
  element("span", target ? `${listen} → ${target}` : NOTHING, "muted"),
  count(open),
  count(outcomes.completed),
  count(sum(Object.values(outcomes)) - outcomes.completed),
  size(traffic.plain),
  percent(sum(MEANS.map((means) => traffic[means])), traffic.plain),
];

const tierRow = (tier) => [
  tier.tier,
  tier.healthy ? pill("Healthy", "good") : pill("Failing", "bad"),
  size(tier.size) + (tier.capacity ? ` of ${size(tier.capacity)}` : ""),
  percent(tier.hits, tier.hits + tier.misses),
  count(tier.evictions),
  count(tier.errors),
];

async function get(path) {
  const answer = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!answer.ok) throw new Error(`${path} answered ${answer.status}`);
  return answer.json();
}

async function refresh() {
  const answers = await Promise.all([get("status"), get("history")]).catch(() => null);
  document.body.classList.toggle("stale", !answers);
  if (!answers) return showState("Not answering", "bad");
  const [site, history] = answers;
  showSite(site);
  showSavings(site);
  fillTable("peers", site.peers.map(peerRow));
  fillTable("forwards", site.forwards.map(forwardRow));
  fillTable("cache", site.cache.map(tierRow));
  showTraffic(toRates(history));
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

poll();
