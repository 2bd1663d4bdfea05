// Tells the gateway what the page shows, and draws its answer. One request is in flight at a time.
//
// A verdict is kept in the browser, and repeated, until the gateway says what became of the case.
// So it outlasts a restart of either. An undo is repeated likewise, until it has been answered.

import { duration, html, note, number, stat, table } from "./base.js";

const POLL_MS = 500;
// A key that was meant for the last case must not decide the one that has just replaced it.
const READ_MS = 600;

const element = (id) => document.getElementById(id);

let me; // The name from the login, if there is one, and the desk.
let name = null; // Null while signed off.
let shown = null; // The case on the page.
let shownAt = 0;
let queue = Promise.resolve();

const verdictKey = () => `casegate verdict ${me.desk} ${name}`;
const keptVerdict = () => JSON.parse(localStorage.getItem(verdictKey()));

function say(id, text) {
  if (element(id).textContent !== (text ?? "")) element(id).textContent = text ?? "";
  element(id).hidden = !text;
}

// Redrawing only what has changed keeps a screen reader's place, and any selected text.
function draw(id, ...nodes) {
  const [now, next] = [element(id), html("div", {}, ...nodes)];
  if (now.innerHTML !== next.innerHTML) now.replaceChildren(...next.childNodes);
}

function showOnly(section) {
  const wasHidden = element(section).hidden;
  for (const each of ["start", "idle", "case"]) element(each).hidden = each !== section;
  element("sign-off").hidden = section === "start";
  if (wasHidden) element(section).querySelector(section === "start" ? "input" : "h2").focus();
}

const percent = (probability) => (probability === null ? "n/a" : `${number(100 * probability, 1)}%`);

function drawCase(found) {
  const isNew = found.id !== shown;
  say("title", `Case ${found.id}`);
  draw("figures",
    stat("Amount", number(found.amount, 2)),
    stat("Chance of fraud", percent(found.probability)),
    stat("Time left", duration(found.seconds_left)));
  const reasons = found.reasons.length ? found.reasons : ["Its chance of fraud and its amount make it worth a review."];
  draw("reasons", reasons.map((text) => html("li", {}, text)));
  draw("recent", found.recent === null ? [] : [
    html("h3", {}, "Recent decisions on this card"),
    table(found.recent,
      ["When", "", (each) => `${duration(each.seconds_ago)} ago`],
      ["Id", "text", (each) => each.id],
      ["Amount", "figure", (each) => number(each.amount, 2)],
      ["Chance", "figure", (each) => percent(each.probability)],
      ["Decision", "", (each) => each.outcome])]);
  draw("fields", found.fields.length
    ? table(found.fields, ["Field", "text", ([field]) => field], ["Value", "text", ([, value]) => value])
    : note("Its event is no longer in the desk's input. Look it up by its id."));
  element("listing").hidden = !found.list_column;
  say("list-words", `If fraud, decline this ${found.list_column} from now on`);
  showOnly("case");
  if (isNew) {
    [shown, shownAt, element("list").checked] = [found.id, performance.now(), false];
    element("title").focus();
  }
}

function drawVerdict(verdict, undoSeconds) {
  const wasChosen = !element("chosen").hidden;
  const hadFocus = document.activeElement === element("undo");
  element("choose").hidden = Boolean(verdict);
  element("chosen").hidden = !verdict;
  element("undo").hidden = undoSeconds === 0;
  say("said", verdict && `You said ${verdict}.`);
  say("undo-time", undoSeconds === 0 ? "Sending it to the desk." : undoSeconds && `${Math.ceil(undoSeconds)} s to undo`);
  if (verdict && !wasChosen) element("undo").focus();
  else if (hadFocus && (!verdict || undoSeconds === 0)) element("title").focus();
}

function drawView(view, turn) {
  say("trouble", view.trouble);
  say("team", `${name}, desk ${me.desk}. ${view.analysts} signed on.`);
  if (view.ending) {
    say("news", view.ending);
    if (keptVerdict()?.case === turn.case) localStorage.removeItem(verdictKey());
    if (shown === turn.case) shown = null;
  }
  if (turn.action === "undo") {
    say("news", view.verdict ? "It is too late to undo that verdict." : (view.ending ?? "Your verdict is undone."));
    if (keptVerdict()?.action === "undo") localStorage.removeItem(verdictKey());
  }
  if (view.case) drawCase(view.case);
  else if (!shown) showOnly("idle");
  const kept = keptVerdict();
  drawVerdict(view.verdict ?? (kept?.case === shown && kept.action !== "undo" ? kept.action : null), view.verdict ? view.undo_seconds : null);
  document.title = `${shown ? "A case is open" : "Waiting"} · casegate review`;
}

async function exchange(action) {
  if (!name) return;
  const turn = action ? { case: shown, action } : (keptVerdict() ?? { case: shown });
  try {
    const body = JSON.stringify({ name, ...turn });
    const answer = await fetch("review/turn", { method: "POST", body, signal: AbortSignal.timeout(8000) });
    if (answer.status === 401) location.reload(); // The login has expired.
    const view = await answer.json();
    if (answer.status === 422) signOn(null);
    if (!answer.ok) say("trouble", view.detail);
    else if (action !== "sign_off") drawView(view, turn);
  } catch {
    say("trouble", "The gateway cannot be reached. Your case and your verdict are kept until it is back.");
  }
}

const send = (action) => (queue = queue.then(() => exchange(action)));

function signOn(as) {
  [name, shown] = [as, null];
  if (as) sessionStorage.setItem("casegate analyst", as);
  else sessionStorage.removeItem("casegate analyst");
  for (const each of ["team", "news", "trouble"]) say(each, null);
  showOnly(as ? "idle" : "start");
}

function giveVerdict(action) {
  if (!shown || element("choose").hidden || performance.now() - shownAt < READ_MS) return;
  localStorage.setItem(verdictKey(), JSON.stringify({ case: shown, action, lists_card: element("list").checked }));
  say("news", null);
  drawVerdict(action, null);
  send();
}

element("good").onclick = () => giveVerdict("good");
element("fraud").onclick = () => giveVerdict("fraud");
element("undo").onclick = () => {
  localStorage.setItem(verdictKey(), JSON.stringify({ case: shown, action: "undo" }));
  drawVerdict(null, null);
  send();
};
element("sign-off").onclick = () => {
  send(); // Any verdict goes first.
  queue = send("sign_off").then(() => signOn(null));
};
element("sign-on").onsubmit = (event) => {
  event.preventDefault();
  signOn(element("name").value.trim());
};
document.onkeydown = (event) => {
  const control = element({ g: "good", f: "fraud", u: "undo", l: "list" }[event.key.toLowerCase()]);
  const isPlain = !(event.repeat || event.ctrlKey || event.metaKey || event.altKey);
  if (isPlain && control?.offsetParent) control.click();
};

history.replaceState(null, "", location.pathname); // The token is in a cookie by now.
me = await (await fetch("review/me")).json();
Object.assign(element("name"), { value: me.name ?? "", readOnly: Boolean(me.name) });
const before = sessionStorage.getItem("casegate analyst");
signOn(before && (me.name ?? before));
for (;;) {
  await send();
  await new Promise((wake) => setTimeout(wake, POLL_MS));
}
