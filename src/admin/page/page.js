// Draws /status once a second.

import { charts } from "./charts.js";
import { code, element, faint, number, prose, state, table } from "./elements.js";

/**
 * @typedef {import("./elements.js").Child} Child
 * @typedef {import("./elements.js").Tone} Tone
 * @typedef {import("./charts.js").Sample} Sample
 * @typedef {"healthy" | "degraded" | "failing"} Health
 * @typedef {{health: Health, subject: string, cause: string, fix: string}} Problem
 * @typedef {{state: "open" | "holding" | "refusing", reason: ?string}} Gate
 * @typedef {{address: string, up: boolean, state: string, offset: ?number,
 *   lag_seconds: ?number}} Server
 * @typedef {{master: ?Server, replicas: Server[], config_epoch: number, good_replicas: number,
 *   slots: number[][], gate: Gate}} Shard
 * @typedef {{voters: {id: string, address: string, up: boolean, myself: boolean, kind: ?string}[],
 *   quorum: number, votes_needed: number, margin: number, blocked: ?string,
 *   foresight: ?object}} Election
 * @typedef {{started_unix_ms: number, epoch: number, from: string, to: ?string, outcome: string,
 *   phases: {name: string, milliseconds: number}[]}} Failover
 * @typedef {{name: string, kind: string, listen: string, read_listen: ?string, ready: boolean,
 *   clients: number, held_requests: number, gate: Gate, current_epoch: number, shards: Shard[],
 *   election: ?Election, master_switches: number, failovers: Failover[], health: Health,
 *   problems: Problem[]}} Group
 * @typedef {{version: string, role: string, uptime_seconds: number, draining: boolean,
 *   health: Health, problems: Problem[], groups: Group[]}} Status
 */

const REFRESH_MS = 1000;
const TRAFFIC_REFRESH_MS = 2500;
const TIMEOUT_MS = 5000;
/** @type {Record<Gate["state"], Tone>} */
const GATE_TONES = { open: "good", holding: "wary", refusing: "bad" };
/** @type {Record<Health, Tone>} */
const HEALTH_TONES = { healthy: "good", degraded: "wary", failing: "bad" };

/** @type {(failover: Failover) => number} */
const took = (failover) => failover.phases.reduce((sum, phase) => sum + phase.milliseconds, 0);

/** @type {(seconds: number) => string} */
function uptime(seconds) {
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86400)} days`;
}

/** @type {(problem: Problem) => HTMLElement} */
function notice({ health, subject, cause, fix }) {
  const what = element("p", "", element("b", "", subject), ": ", ...prose(cause));
  return element("div", `notice ${HEALTH_TONES[health]}`, what, element("p", "fix", faint("Fix: "), ...prose(fix)));
}

/** @type {(election: Election) => HTMLElement} */
function foresight(election) {
  if (election.blocked) return state("bad", "blocked");
  return election.foresight || election.margin < 0 ? state("wary", "not assured") : state("good", "possible");
}

/** @type {(group: Group) => HTMLElement} */
function figures(group) {
  const pairs = [
    ["Write gate", state(GATE_TONES[group.gate.state], group.gate.state)],
    group.election && ["Failover", foresight(group.election)],
    ["Clients", number(group.clients)],
    ["Held requests", number(group.held_requests)],
    ["Current epoch", number(group.current_epoch)],
    ["Master switches", number(group.master_switches)],
  ];
  const pair = ([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value));
  return element("dl", "", ...pairs.filter(Boolean).map(pair));
}

/** @type {(shard: Shard) => Child[][]} */
function serverRows(shard) {
  const row = (role, server) => [
    role,
    code(server.address),
    state(server.up ? (server.state === "online" ? "good" : "wary") : "bad", server.state),
    number(server.offset),
    number(server.lag_seconds, " s"),
  ];
  const label = element("b", "", "master");
  const unknown = [label, faint("not known yet"), "", "", ""];
  const master = shard.master ? row(label, shard.master) : unknown;
  return [master, ...shard.replicas.map((replica) => row("replica", replica))];
}

/** @type {(group: Group) => Child[]} */
function topology(group) {
  const headings = ["Role", "Address", "State", "Offset", "Lag"];
  if (group.shards.length === 0) return [element("h3", "", "Nodes", faint("none has answered yet"))];
  if (group.kind === "master") {
    const [shard] = group.shards;
    const facts = faint(`config epoch ${shard.config_epoch} · good replicas: ${shard.good_replicas}`);
    return [element("h3", "", "Nodes", facts), table(headings, serverRows(shard))];
  }
  const rows = group.shards.flatMap((shard, index) => {
    const ranges = shard.slots.map(([first, last]) => (first === last ? first : `${first}–${last}`));
    const slots = ranges.slice(0, 4).join(", ") + (ranges.length > 4 ? ", …" : "");
    const gate = state(GATE_TONES[shard.gate.state], shard.gate.state);
    gate.title = shard.gate.reason ?? "";
    const facts = [`${index}`, slots || "none", number(shard.config_epoch), gate];
    return serverRows(shard).map((row, at) => [...facts.map((fact) => at === 0 && fact), ...row]);
  });
  return [element("h3", "", "Shards"), table(["Shard", "Slots", "Epoch", "Gate", ...headings], rows)];
}

/** @type {(election: Election) => Child[]} */
function voters({ voters, quorum, votes_needed, margin }) {
  if (voters.length === 0) return [element("h3", "", "Voters", faint("none known"))];
  const verdict =
    margin > 0 ? element("span", "good", `margin ${margin}`)
    : margin === 0 ? element("span", "wary", "margin 0: no voter to spare")
    : element("span", "bad", `margin ${margin}: too few are in reach`);
  const rows = voters.map((voter) => [
    element("span", "", code(voter.address), voter.myself && faint(" this proxy")),
    voter.up ? state("good", "up") : state("bad", "down"),
    voter.kind === "stock" ? "stock Sentinel" : (voter.kind ?? "–"),
    element("code", "faint", voter.id),
  ]);
  const facts = faint(`quorum ${quorum} · votes needed: ${votes_needed} of ${voters.length}`);
  return [element("h3", "", "Voters", facts, verdict), table(["Address", "State", "Kind", "Id"], rows)];
}

/** All bars share one scale. @type {(failover: Failover, longest: number) => HTMLElement} */
function phases(failover, longest) {
  const bars = failover.phases.map((phase) => {
    const bar = element("span", "");
    bar.style.width = `${(100 * phase.milliseconds) / longest}%`;
    return bar;
  });
  const label = (phase) => element("span", "", faint(`${phase.name} `), number(phase.milliseconds, " ms"));
  const labels = element("div", "phases", ...failover.phases.map(label));
  return element("div", "", element("div", "bar", ...bars), labels);
}

/** @type {(failovers: Failover[]) => Child[]} */
function timeline(failovers) {
  if (failovers.length === 0) return [element("h3", "", "Failovers", faint("none since this proxy started"))];
  const longest = Math.max(1, ...failovers.map(took));
  const entry = (failover) => {
    const heading = element(
      "header",
      "",
      faint(new Date(failover.started_unix_ms).toLocaleString("sv")),
      code(failover.to ? `${failover.from} → ${failover.to}` : failover.from),
      element("b", "", number(took(failover), " ms")),
      faint(`epoch ${failover.epoch}`),
      failover.outcome !== "switched" && element("span", "wary", failover.outcome),
    );
    return element("article", "", heading, phases(failover, longest));
  };
  return [element("h3", "", "Failovers"), ...failovers.toReversed().map(entry)];
}

/** @type {(group: Group) => string} */
function condition({ ready, health }) {
  if (!ready) return "not ready";
  return { healthy: "ready", degraded: "degraded", failing: "not taking writes" }[health];
}

/** @type {(group: Group, samples: Sample[]) => HTMLElement} */
function section(group, samples) {
  const reads = group.read_listen ? [", replica reads on ", code(group.read_listen)] : [];
  const ports = [group.kind === "cluster" ? "cluster on " : "on ", code(group.listen), ...reads];
  return element(
    "section",
    "",
    element(
      "header",
      "",
      element("h2", "", group.name),
      state(HEALTH_TONES[group.health], condition(group)),
      group.listen ? faint(...ports) : faint("no data port"),
    ),
    ...group.problems.map(notice),
    figures(group),
    group.listen && charts(samples),
    ...topology(group),
    ...(group.election ? voters(group.election) : []),
    ...timeline(group.failovers),
  );
}

/** @type {(status: Status) => string} */
function verdict({ health, draining, problems, groups }) {
  const [worst, ...others] = groups.filter((group) => group.health === "failing");
  if (others.length > 0) return `${others.length + 1} groups are failing`;
  if (worst) return `${worst.name} is ${condition(worst)}`;
  if (draining) return "Draining";
  if (health === "healthy") return "All is well";
  const count = groups.reduce((sum, group) => sum + group.problems.length, problems.length);
  return `Serving, with ${count} ${count === 1 ? "problem" : "problems"}`;
}

/** Also in the title, for a tab in the background. @type {(tone: Tone, text: string) => void} */
function announce(tone, text) {
  const headline = document.querySelector("h1");
  if (headline.textContent !== text) headline.textContent = text;
  headline.className = tone;
  document.title = `${text} · sentinel-proxy`;
}

/** Groups in trouble come first. @type {(status: Status, traffic: Map<string, Sample[]>) => HTMLElement[]} */
function page(status, traffic) {
  const groups = ["failing", "degraded", "healthy"].flatMap((health) =>
    status.groups.filter((group) => group.health === health),
  );
  return [...status.problems.map(notice), ...groups.map((group) => section(group, traffic.get(group.name) ?? []))];
}

/** @type {(path: string) => Promise<any>} */
const load = async (path) => (await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();

/** @type {(traffic: Map<string, Sample[]>, trafficAt: number) => Promise<void>} */
async function refresh(traffic, trafficAt) {
  const main = document.querySelector("main");
  try {
    if (performance.now() - trafficAt > TRAFFIC_REFRESH_MS) {
      [traffic, trafficAt] = [new Map(Object.entries(await load("traffic"))), performance.now()];
    }
    /** @type {Status} */
    const status = await load("status");
    const facts = `${status.version} · ${status.role} · up ${uptime(status.uptime_seconds)}`;
    document.querySelector("#summary").textContent = facts;
    announce(HEALTH_TONES[status.health], verdict(status));
    // Redrawing would drop a selection that someone is about to copy.
    if (getSelection().isCollapsed) main.replaceChildren(...page(status, traffic));
    main.classList.remove("stale");
  } catch {
    if (!main.classList.contains("stale")) announce("bad", `No answer since ${new Date().toLocaleString("sv")}`);
    main.classList.add("stale");
  }
  setTimeout(refresh, REFRESH_MS, traffic, trafficAt);
}

refresh(new Map(), -Infinity);
