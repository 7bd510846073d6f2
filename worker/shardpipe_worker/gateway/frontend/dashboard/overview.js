// Polls the gateway's overview every second and renders it. Names are inserted only as text nodes.

const POLL_MS = 1000;
const TIMEOUT_MS = 10000;
const SPARKLINE_SECONDS = 120;

const byId = (id) => document.getElementById(id);
const pluralize = (count, word) => `${count.toLocaleString("en")} ${word}${count === 1 ? "" : "s"}`;
const formatRate = (rate) => `${rate.toFixed(rate >= 100 || rate === 0 ? 0 : rate >= 1 ? 1 : 2)}/s`;

let token = "";
let latestOverview = null;
let isPaused = false;

function formatDuration(seconds) {
  if (seconds >= 1) return `${seconds.toFixed(2)} s`;
  return `${(seconds * 1000).toFixed(seconds >= 0.01 ? 0 : 1)} ms`;
}

function formatAge(seconds) {
  for (const [word, size] of [["day", 86400], ["hour", 3600], ["minute", 60]]) {
    if (seconds >= size) return `${pluralize(Math.floor(seconds / size), word)} ago`;
  }
  return "just now";
}

function element(tag, className, ...children) {
  const created = document.createElement(tag);
  if (className) created.className = className;
  created.append(...children);
  return created;
}

// Rewriting unchanged text would clear a selection, and make screen readers repeat it.
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

// Updates the children of `parent` in place to match `wanted`, so that open tooltips stay open.
function patchChildren(parent, wanted) {
  wanted.forEach((next, index) => {
    const current = parent.childNodes[index];
    if (!current) {
      parent.append(next);
    } else if (current.isEqualNode(next)) {
      return;
    } else if (current.nodeName !== next.nodeName || !next.attributes) {
      current.replaceWith(next);
    } else {
      for (const name of current.getAttributeNames()) {
        if (!next.hasAttribute(name)) current.removeAttribute(name);
      }
      for (const { name, value } of next.attributes) {
        if (current.getAttribute(name) !== value) current.setAttribute(name, value);
      }
      patchChildren(current, [...next.childNodes]);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// Paths are relative, so that the page also works under an ingress's prefix.
function fetchWithToken(path, options = {}) {
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  return fetch(path, { ...options, headers, cache: "no-store" });
}

function showState(label, tone, notice) {
  setText("state", label);
  byId("state").className = `state ${tone}`;
  setText("notice", notice ?? "");
  byId("notice").hidden = !notice;
}

function showTiles({ traffic, plan }) {
  const { rates, latencySeconds } = traffic;
  setText("rate", formatRate(rates.at(-1) ?? 0));
  setText("rate-note", `up to ${formatRate(plan.predicted.throughput)} predicted`);
  setText("latency", latencySeconds === null ? "–" : formatDuration(latencySeconds));
  setText("latency-note", `${formatDuration(plan.predicted.latencySeconds)} predicted alone`);
  setText("requests", `${traffic.underWay} under way`);
  const totals = ["waiting", "answered", "failed"];
  setText("requests-note", totals.map((key) => `${traffic[key].toLocaleString("en")} ${key}`).join(", "));
  setText("nodes", `${plan.nodes.serving} serving`);
  setText("nodes-note", `${plan.nodes.idle} idle, ${plan.nodes.lost} lost`);

  const shown = rates.slice(-SPARKLINE_SECONDS);
  const [start, peak] = [SPARKLINE_SECONDS - shown.length, Math.max(...shown) || 1];
  const points = shown.map((rate, index) => `L${start + index + 1} ${30 - (29 * rate) / peak}`);
  byId("spark").setAttribute("d", `M${start} 30${points.join("")}V30z`);
}

function changeItem({ cause, reason, ageSeconds, planId, nodeCount, throughput }) {
  const summary = `${pluralize(nodeCount, "node")}, up to ${formatRate(throughput)}`;
  const note = element("p", "faint", `${formatAge(ageSeconds)} · ${summary} · plan ${planId}`);
  return element("li", cause, element("p", "", reason), note);
}

function show(overview) {
  const { name, isReady, notice, plan, changes } = (latestOverview = overview);
  document.title = `${name} · shardpipe`;
  setText("name", name);
  if (!isReady) showState(plan ? "Unavailable" : "Not ready", plan ? "bad" : "warn", notice);
  else showState(plan.nodes.lost ? "Degraded" : "Ready", plan.nodes.lost ? "warn" : "good", notice);
  byId("login").hidden = true;
  byId("content").hidden = byId("pause").hidden = !plan;
  byId("content").className = "";
  if (!plan) return;
  showTiles(overview);
  setText("plan-note", [plan.id, ...plan.splits].join(" · "));
  const diagram = new DOMParser().parseFromString(plan.svg, "image/svg+xml").documentElement;
  patchChildren(byId("picture"), [diagram]);
  patchChildren(byId("changes"), changes.map(changeItem));
  showTryImage(plan);
}

function askForToken() {
  showState("Locked", "", null);
  setText("refusal", token ? "The gateway did not accept that token." : "");
  byId("content").hidden = byId("pause").hidden = true;
  byId("login").hidden = false;
  byId("token").focus();
}

async function refresh() {
  const width = document.querySelector("main").clientWidth;
  try {
    const reply = await fetchWithToken(`overview?width=${width}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (reply.status === 401) return askForToken();
    if (!reply.ok) throw new Error(`status ${reply.status}`);
    show(await reply.json());
  } catch (error) {
    showState("No connection", "bad", `The gateway does not answer (${error.message}). Trying again.`);
    byId("content").className = "stale";
  }
}

async function poll() {
  if (!isPaused && !document.hidden && byId("login").hidden) await refresh();
  setTimeout(poll, POLL_MS);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header holds bytes, and the gateway compares them with its token's UTF-8.
  token = String.fromCharCode(...new TextEncoder().encode(byId("token").value.trim()));
  refresh();
});

byId("pause").addEventListener("click", () => {
  isPaused = !isPaused;
  setText("pause", isPaused ? "Resume" : "Pause");
});

poll();
