// Draws overview.json, and fetches it again every few seconds. Other parties' text enters the page
// only through `append` and `textContent`, which never read it as markup.

const PAUSE_MS = 1500;
// The newest rounds show their timelines at first, and so does any that is not finished.
const OPEN_ROUNDS = 2;
// A timeline of a large cohort shows the members that were slowest or did not contribute.
const MOST_LANES = 30;

// The sign, the words and the tone of each status.
const STATUSES = {
  "contributed": ["✓", "contributed", "good"],
  "uploaded": ["▲", "uploaded", "busy"],
  "joined": ["○", "joined", "busy"],
  "awaited": ["…", "awaited", "warn"],
  "late": ["L", "late", "warn"],
  "dropped": ["↓", "dropped", "bad"],
  "declined": ["–", "declined", "idle"],
  "refused": ["!", "refused its input", "bad"],
  "other-spec": ["≠", "other spec", "bad"],
  "absent": ["✕", "absent", "bad"],
};
const STATE_TONES = { finished: "good", declined: "warn", stalled: "bad" };
const COUNTS = ["late", "dropped", "declined", "absent"];

const byId = (id) => document.getElementById(id);
const isUnderWay = (round) => !(round.state in STATE_TONES);
const clock = (ms) => new Date(ms).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });

function make(tag, classes, ...children) {
  const element = document.createElement(tag);
  if (classes) element.className = classes;
  element.append(...children);
  return element;
}

function titled(element, title) {
  element.title = title;
  return element;
}

function duration(ms) {
  const seconds = Math.floor(ms / 1000);
  const minutes = Math.floor(seconds / 60);
  if (ms < 1000) return `${Math.round(ms)}ms`;
  if (seconds < 60) return `${(ms / 1000).toFixed(1)}s`;
  return minutes < 60 ? `${minutes}m ${seconds % 60}s` : `${Math.floor(minutes / 60)}h ${minutes % 60}m`;
}

function few(names) {
  return names.slice(0, 5).join(", ") + (names.length > 5 ? ` and ${names.length - 5} more` : "");
}

// An element is left alone while its data stays the same, so that a selection in it survives.
const drawn = new WeakMap();
function draw(element, data, children) {
  const text = JSON.stringify(data);
  if (drawn.get(element) !== text) element.replaceChildren(...children());
  drawn.set(element, text);
}

function sign(status) {
  const [symbol, words, tone] = STATUSES[status];
  const element = make("span", `sign ${tone}`, symbol);
  element.role = "img";
  element.ariaLabel = words;
  return element;
}

function serverCard(server) {
  const isOk = server.health === "ok";
  const words = `${isOk ? "✓" : "✕"} ${server.health.replace("-", " ")}`;
  const facts = [server.problem ?? `has ${server.rounds} of the listed rounds`, ...server.notes];
  const lines = facts.map((fact) => make("small", "", `It ${fact}.`));
  const badge = make("span", `badge ${isOk ? "good" : "bad"}`, words);
  return make("li", "card", badge, make("b", "", server.name), ...lines);
}

function attendance({ members, rounds }) {
  const columns = rounds.toReversed();
  const statuses = columns.map((round) => new Map(round.members.map((m) => [m.name, m.status])));
  const heads = ["on time", ...COUNTS, "came last", "usual delay"].map((text) => make("th", "", text));
  const labels = columns.map((round) => titled(make("th", "cell", make("bdi", "", round.label)), round.label));
  const row = (member) => {
    const cells = statuses.map((ofRound, at) => {
      const status = ofRound.get(member.name);
      const words = status ? STATUSES[status][1] : "not in the cohort";
      return titled(make("td", "cell", status ? sign(status) : ""), `${columns[at].label}: ${words}`);
    });
    const name = make("th", "", member.name);
    name.scope = "row";
    if (!member.is_in_file) name.append(make("small", "", " (not in file)"));
    const counts = [...COUNTS, "last"].map((key) => make("td", member[key] ? "" : "faint", member[key]));
    const delay = member.median_delay_ms === null ? "" : duration(member.median_delay_ms);
    const onTime = make("td", "", `${member.on_time} of ${member.rounds}`);
    return make("tr", "", name, ...cells, onTime, ...counts, make("td", "", delay));
  };
  const head = make("thead", "", make("tr", "", make("th", "", "member"), ...labels, ...heads));
  return make("table", "", head, make("tbody", "", ...members.map(row)));
}

function summary(round) {
  const facts = [];
  if (round.contributors) facts.push(`${round.contributors.length} of ${round.members.length} contributed`);
  if (round.awaited.length) facts.push(`waiting for ${few(round.awaited)}`);
  if (round.last) facts.push(`${round.last} came last`);
  return [
    titled(make("bdi", "", round.label), `The id of its name is ${round.name_id}.`),
    make("span", `badge ${STATE_TONES[round.state] ?? "busy"}`, round.state),
    make("span", "faint", facts.join(" · ")),
    make("time", "", clock(round.started_ms)),
  ];
}

// The three cells of one member's line in a timeline that ends at `end`.
function lane(round, member, end) {
  const start = round.started_ms;
  const percent = (ms) => 100 * Math.min(1, Math.max(0, (ms - start) / (end - start)));
  const place = (classes, from, to) => {
    const element = make("i", classes);
    element.style.left = `${percent(from)}%`;
    if (to !== undefined) element.style.width = `${Math.max(0, percent(to) - percent(from))}%`;
    return element;
  };
  const [, words, tone] = STATUSES[member.status];
  const came = member.joined_ms ?? member.absence?.at_ms ?? end;
  const track = make("div", `track ${tone}`, place("waiting", start, came));
  if (round.closed_ms !== null) track.append(place("closed", round.closed_ms));
  if (member.joined_ms !== undefined) {
    const isAtWork = isUnderWay(round) && tone !== "bad";
    track.append(place("span", came, member.done_ms ?? (isAtWork ? end : member.uploaded_ms ?? came)));
  }
  for (const event of ["joined", "uploaded", "done"]) {
    const at = member[`${event}_ms`];
    if (at === undefined) continue;
    track.append(titled(place(`mark ${event}`, at), `${event} after ${duration(Math.max(0, at - start))}`));
  }
  const delay = member.delay_ms ? make("span", "faint", ` +${duration(member.delay_ms)}`) : "";
  return [make("b", "", member.name), track, make("span", `outcome ${tone}`, words, delay)];
}

function timeline(round, end) {
  const urgency = (m) => (["good", "busy"].includes(STATUSES[m.status][2]) ? m.delay_ms ?? 0 : Number.MAX_VALUE);
  const hidden = round.members.length - MOST_LANES;
  const shown = hidden > 0 ? round.members.toSorted((a, b) => urgency(b) - urgency(a)) : round.members;
  const ticks = [0, 0.5, 1].map((part) => make("small", "", part ? duration(part * (end - round.started_ms)) : "0"));
  const rest = hidden > 0 ? [make("p", "faint", `The table above has the other ${hidden} members.`)] : [];
  const lanes = shown.slice(0, MOST_LANES).flatMap((member) => lane(round, member, end));
  return [...lanes, make("span"), make("div", "axis", ...ticks), make("span"), ...rest];
}

// Each round keeps its card, and so stays open or closed as the reader has left it.
let cards = new Map();
function drawRounds({ rounds, now_ms }) {
  const card = (round, at) => {
    let element = cards.get(round.id);
    if (!element) {
      element = make("details", "card", make("summary"), make("div", "timeline"));
      element.open = at < OPEN_ROUNDS || round.state !== "finished";
    }
    const end = Math.max(round.changed_ms, round.started_ms + 1, isUnderWay(round) ? now_ms : 0);
    draw(element.firstChild, round, () => summary(round));
    draw(element.lastChild, [round, end], () => timeline(round, end));
    return [round.id, element];
  };
  cards = new Map(rounds.map(card));
  const empty = make("p", "faint", "There are no rounds to show.");
  draw(byId("rounds"), [...cards.keys()], () => (cards.size ? cards.values() : [empty]));
}

function show(overview) {
  const { alerts, servers, members, rounds } = overview;
  document.title = `${alerts.length ? `(${alerts.length}) ` : ""}${overview.federation} · veilsum watch`;
  byId("federation").textContent = overview.federation;
  byId("viewer").textContent = `As ${overview.is_observer ? "observer" : "member"} ${overview.viewer}.`;
  byId("updated").textContent = `Updated ${clock(overview.now_ms)}.`;
  draw(byId("alerts"), alerts, () => alerts.map((alert) => make("li", "", alert)));
  draw(byId("servers"), servers, () => servers.map(serverCard));
  draw(byId("members"), [members, rounds], () => [attendance(overview)]);
  drawRounds(overview);
}

async function refresh() {
  const answer = await fetch("overview.json").catch(() => null);
  const overview = answer?.ok ? await answer.json().catch(() => null) : null;
  setTimeout(refresh, PAUSE_MS);
  document.body.classList.toggle("lost", !overview);
  if (overview) show(overview);
  else byId("updated").textContent = "veilsum watch has stopped, so this page is out of date. Start it, and open its new address.";
}

byId("statuses").append(...Object.entries(STATUSES).map(([status, [, words]]) => make("span", "", sign(status), ` ${words}`)));
refresh();
