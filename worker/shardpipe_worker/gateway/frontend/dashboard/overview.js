// Asks the gateway for its overview every second, and shows it. Names only ever become text nodes.

const POLL_MS = 1000;
const PATIENCE_MS = 10000;
const SPARK_SECONDS = 120;

const byId = (id) => document.getElementById(id);
const counted = (count, word) => `${count.toLocaleString("en")} ${word}${count === 1 ? "" : "s"}`;
const perSecond = (rate) => `${rate.toFixed(rate >= 100 || rate === 0 ? 0 : rate >= 1 ? 1 : 2)}/s`;

let token = "";
let latest = null;
let isPaused = false;

function duration(seconds) {
  if (seconds >= 1) return `${seconds.toFixed(2)} s`;
  return `${(seconds * 1000).toFixed(seconds >= 0.01 ? 0 : 1)} ms`;
}

function ago(seconds) {
  for (const [word, size] of [["day", 86400], ["hour", 3600], ["minute", 60]]) {
    if (seconds >= size) return `${counted(Math.floor(seconds / size), word)} ago`;
  }
  return "just now";
}

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// Writing the same text again would clear a selection, and have screen readers repeat it.
function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

// Makes the children of `parent` like `wanted` in place, which keeps tooltips open.
function morph(parent, wanted) {
  wanted.forEach((next, index) => {
    const present = parent.childNodes[index];
    if (!present) {
      parent.append(next);
    } else if (present.isEqualNode(next)) {
      return;
    } else if (present.nodeName !== next.nodeName || !next.attributes) {
      present.replaceWith(next);
    } else {
      for (const name of present.getAttributeNames()) {
        if (!next.hasAttribute(name)) present.removeAttribute(name);
      }
      for (const { name, value } of next.attributes) {
        if (present.getAttribute(name) !== value) present.setAttribute(name, value);
      }
      morph(present, [...next.childNodes]);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// Paths are relative, so that the page also works under an ingress's prefix.
function ask(path, options = {}) {
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  return fetch(path, { ...options, headers, cache: "no-store" });
}

function showState(word, tone, notice) {
  say("state", word);
  byId("state").className = `state ${tone}`;
  say("notice", notice ?? "");
  byId("notice").hidden = !notice;
}

function showTiles({ traffic, plan }) {
  const { rates, latencySeconds } = traffic;
  say("rate", perSecond(rates.at(-1) ?? 0));
  say("rate-note", `up to ${perSecond(plan.predicted.throughput)} predicted`);
  say("latency", latencySeconds === null ? "–" : duration(latencySeconds));
  say("latency-note", `${duration(plan.predicted.latencySeconds)} predicted alone`);
  say("requests", `${traffic.underWay} under way`);
  const totals = ["waiting", "answered", "failed"];
  say("requests-note", totals.map((key) => `${traffic[key].toLocaleString("en")} ${key}`).join(", "));
  say("nodes", `${plan.nodes.serving} serving`);
  say("nodes-note", `${plan.nodes.idle} idle, ${plan.nodes.lost} lost`);

  const shown = rates.slice(-SPARK_SECONDS);
  const [start, peak] = [SPARK_SECONDS - shown.length, Math.max(...shown) || 1];
  const points = shown.map((rate, index) => `L${start + index + 1} ${30 - (29 * rate) / peak}`);
  byId("spark").setAttribute("d", `M${start} 30${points.join("")}V30z`);
}

function changeItem({ cause, reason, ageSeconds, planId, nodeCount, throughput }) {
  const figures = `${counted(nodeCount, "node")}, up to ${perSecond(throughput)}`;
  const note = element("p", "faint", `${ago(ageSeconds)} · ${figures} · plan ${planId}`);
  return element("li", cause, element("p", "", reason), note);
}

function show(overview) {
  const { name, isReady, notice, plan, changes } = (latest = overview);
  document.title = `${name} · shardpipe`;
  say("name", name);
  if (!isReady) showState(plan ? "Unavailable" : "Not ready", plan ? "bad" : "warn", notice);
  else showState(plan.nodes.lost ? "Degraded" : "Ready", plan.nodes.lost ? "warn" : "good", notice);
  byId("login").hidden = true;
  byId("content").hidden = byId("pause").hidden = !plan;
  byId("content").className = "";
  if (!plan) return;
  showTiles(overview);
  say("plan-note", [plan.id, ...plan.splits].join(" · "));
  const picture = new DOMParser().parseFromString(plan.svg, "image/svg+xml").documentElement;
  morph(byId("picture"), [picture]);
  morph(byId("changes"), changes.map(changeItem));
  offerTrial(plan);
}

function askForToken() {
  showState("Locked", "", null);
  say("refusal", token ? "The gateway did not accept that token." : "");
  byId("content").hidden = byId("pause").hidden = true;
  byId("login").hidden = false;
  byId("token").focus();
}

async function refresh() {
  const width = document.querySelector("main").clientWidth;
  try {
    const reply = await ask(`overview?width=${width}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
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
  say("pause", isPaused ? "Resume" : "Pause");
});

poll();
