// Draws view.json once a second.

import { duration, filled, html, note, number, stat, table } from "./base.js";

const REASONS = {
  above_threshold: "Taken",
  below_threshold: "Under threshold",
  no_analyst: "Nobody free",
  auto_review: "Sent to auto",
  no_value: "No value",
  stale: "Came too late",
  waiting_room_full: "Queue was full",
  spot_check: "Spot check",
};

const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const warning = (text) => html("p", { class: "notice", role: "alert" }, text);
const panel = (title, ...content) => html("div", {}, html("h3", {}, title), ...content);

const seat = (band) => html("span", { class: `seat class-${band % 5}` }, String.fromCharCode(65 + band));

function seats(desk) {
  const taken = desk.classes.flatMap((each, band) => Array.from({ length: each.busy }, () => seat(band)));
  const free = Array.from({ length: desk.analysts - taken.length }, () => html("span", { class: "seat" }));
  return panel(
    "Seats and thresholds",
    html("div", { class: "seats", "aria-hidden": true }, taken, free),
    table(
      desk.classes,
      ["Class", "text", (each, band) => [seat(band), each.name]],
      ["Busy", "figure", (each) => number(each.busy)],
      ["Threshold now", "figure", (each) => (each.threshold === null ? "nobody free" : number(each.threshold, 2))],
    ),
  );
}

function arrivals(desk) {
  const highest = Math.max(...desk.arrivals, ...desk.forecast, 2);
  const unit = 10 ** Math.floor(Math.log10(highest / 2));
  const top = Math.ceil(highest / 2 / unit) * unit * 2;
  const x = (hour) => 46 + hour * 16.5;
  const y = (count) => 140 - (130 * count) / top;
  const rules = [0, top / 2, top].flatMap((count) => [
    svg("line", { class: "rule", x1: x(0), x2: x(24), y1: y(count), y2: y(count) }),
    svg("text", { x: x(0) - 6, y: y(count) + 4, "text-anchor": "end" }, number(count)),
  ]);
  const hours = [0, 6, 12, 18, 24].map((hour) =>
    svg("text", { x: x(hour), y: 160, "text-anchor": "middle" }, `${String(hour).padStart(2, "0")}:00`));
  const bars = desk.arrivals.map((count, hour) =>
    svg("rect", { class: "actual", x: x(hour) + 1, width: 14.5, y: y(count), height: y(0) - y(count) }));
  const points = desk.forecast.map((count, hour) => `${x(hour + 0.5)},${y(count)}`).join(" ");
  const label = "Transactions an hour that could take an analyst. Bars are today; the line is the forecast.";
  return panel(
    "Arrivals against forecast",
    note(label),
    svg("svg", { viewBox: "0 0 464 166", role: "img", "aria-label": label },
      rules, hours, bars, svg("polyline", { class: "forecast", points })),
  );
}

const TIME = ["Time", "", (each) => each.time];
const ID = ["Id", "text", (each) => each.id];
const PRICE = ["Price", "figure", (each) => number(each.price, 2)];

const ACTIONS = { approve: "Approve", decline: "Decline", review: "Review" };

function decided({ action, reason, rule }) {
  const words = { rule: `Rule: ${rule}`, list: `Listed: ${rule}` }[reason] ?? REASONS[reason] ?? reason;
  return action ? [ACTIONS[action] ?? action, reason === "above_threshold" ? "" : note(words)] : words;
}

function why(decision) {
  const reasons = decision.contributions.map(({ feature, value, contribution, text }) =>
    `${contribution > 0 ? "▲" : "▼"}\u00a0${text ?? `${feature} = ${value ?? "missing"}`}`);
  return reasons.length ? reasons.map(note) : note("Scored by your own model.");
}

function held(desk) {
  const today = desk.held_today ? `${duration(desk.held_seconds_today / desk.held_today)} on average.` : "None so far.";
  return [
    stat("Waiting now", number(desk.waiting),
      desk.waiting ? `The longest for ${duration(desk.longest_wait_seconds)}.` : "For an analyst."),
    stat("Waited today", number(desk.held_today), today),
  ];
}

function deskSection(desk) {
  const title = html("h2", {}, `Desk ${desk.name}`);
  if (desk.error) return html("section", {}, title, html("p", { class: "notice" }, desk.error));
  const busy = desk.classes.reduce((sum, each) => sum + each.busy, 0);
  return html("section", {},
    html("header", {}, title, note(`${desk.clock} · bundle ${desk.bundle}`)),
    desk.warnings.map(warning),
    html("dl", { class: "stats" },
      desk.has_costs
        ? [stat("Saved today", number(desk.value_today), "Expected: the prices of finished reviews."),
          stat("Declined today", number(desk.declines_today), `Of ${number(desk.actions_today)} payments, with or without a review.`)]
        : stat("Value reviewed today", number(desk.value_today), "Expected fraud: the prices of finished reviews."),
      stat("Reviews today", number(desk.reviews_today), "Since midnight on the desk's clock."),
      stat("Fraud found today", number(desk.frauds_today),
        desk.verdicts_today ? `Verdicts in all: ${number(desk.verdicts_today)}.` : "No review has brought a verdict."),
      stat("Analysts busy", `${busy} of ${desk.analysts}`, "Of those on duty."),
      desk.may_wait || desk.waiting ? held(desk) : []),
    html("div", { class: "split" }, seats(desk), arrivals(desk)),
    html("div", { class: "split" },
      panel("Latest decisions", table(desk.decisions, TIME, ID,
        ["Decision", "", decided],
        PRICE, ["Threshold", "figure wide", (each) => number(each.threshold, 2)])),
      panel("Latest cases opened", table(desk.accepted.slice(0, 5), TIME, ID, PRICE,
        ["Why (▲ raises the score)", "text", why]))));
}

function deadLetters({ count, recent }) {
  return html("section", {},
    html("h2", {}, `Dead letters: ${number(count)}`),
    note("Events that could not be used, since a day before this dashboard started."),
    count ? table(recent, ["Partition:offset", "", (each) => each.at], ["What was wrong", "text", (each) => each.detail]) : []);
}

function showTrouble(text) {
  Object.assign(document.getElementById("trouble"), { textContent: text ?? "", hidden: !text });
  document.body.classList.toggle("stale", Boolean(text));
}

let drawn;
async function refresh() {
  try {
    const answer = await fetch("view.json", { signal: AbortSignal.timeout(5000) });
    if (answer.status === 401) location.reload(); // The login has expired.
    const text = await answer.text();
    const view = JSON.parse(text);
    showTrouble(view.trouble ?? (view.desks.length ? null : "No data yet. No desk has had an event."));
    document.getElementById("topics").textContent = view.topics ? `Topics ${view.topics}.*` : "";
    if (text !== drawn) {
      document.getElementById("board").replaceChildren(...view.warnings.map(warning), ...view.desks.map(deskSection), deadLetters(view.dead_letters));
    }
    drawn = text;
  } catch {
    showTrouble("Lost the dashboard's server. What is shown is the last that was read.");
  }
  setTimeout(refresh, 1000);
}

history.replaceState(null, "", location.pathname); // The token is in a cookie by now.
refresh();
