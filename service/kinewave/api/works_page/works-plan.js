// Shows one answer: the best windows, the chart, and what is scheduled. It also schedules.

import { get, send } from "./api.js";
import { change, explain } from "./changes.js";
import { capitalise, clock, count, date, length, moment, number, seconds } from "./format.js";
import { byId, element, setPressed, table } from "./page.js";
import { FIGURES, chart, legend } from "./works-chart.js";

const HEAD = ["Start", "End", "Extra delay, veh·h", "90% range", "Longest queue", "Notes", ""];

const dayAndTime = (time) => `${date(seconds(time))} ${clock(seconds(time))}`;
const span = ({ start, end }) =>
  `${dayAndTime(start)} to ${end ? moment(seconds(end), seconds(start)) : "further notice"}`;
const kindOf = ({ kind, lanes }) =>
  kind === "lane_closure" ? `${count(lanes, "lane")} closed` : kind.replaceAll("_", " ");
const items = (texts) => texts.map((text) => element("li", {}, text));

/** The service's clock, which in a replay follows the readings. */
export async function serviceNowS() {
  const status = await get("v1/status");
  return seconds((status.clock === "data" && status.time) || status.server_time);
}

let shown = null;
let outcomeTimer;

/** A problem stays on the screen, and good news goes by itself. */
function tell(text, isProblem = false) {
  byId("outcome").textContent = text;
  byId("outcome").classList.toggle("problem", isProblem);
  clearTimeout(outcomeTimer);
  if (text && !isProblem) outcomeTimer = setTimeout(() => tell(""), 6000);
}

export class Plan {
  #figure = FIGURES.delay;
  #chosen = null;
  #isBusy = false;

  static async find(request) {
    const answer = await send("POST", "v1/work-windows", request);
    const asked = [get("v1/events"), get("v1/me"), serviceNowS()];
    const [{ events }, me, nowS] = await Promise.all(asked);
    return Object.assign(new Plan(), { request, answer, events, me, nowS });
  }

  get #closure() {
    return this.request.events[0];
  }

  /** The parts of these works, once they are scheduled. */
  get #own() {
    return this.events.filter(({ group_id }) => group_id === this.#closure.event_id);
  }

  get #ownStartS() {
    return seconds(this.#own[0]?.start);
  }

  /** Someone with a key that only reads may still try, and is then asked for another. */
  get #isViewer() {
    return this.me.role !== "operator" && this.me.known_by !== "key";
  }

  get #hasBegun() {
    return this.#own.length > 0 && this.#ownStartS <= this.nowS;
  }

  show() {
    shown = this;
    const { answer, request } = this;
    const { capacity_vph } = this.#closure;
    const hours = request.duration_min / 60;
    const [earliest, latest] = [request.earliest, request.latest].map((x) => x.replace("T", " "));
    byId("title").textContent = `${answer.place}: ${kindOf(this.#closure)} for ${hours} h`;
    byId("asked").textContent =
      `Between ${earliest} and ${latest}, in ${answer.timezone} time. ` +
      (capacity_vph ? `${number(capacity_vph)} veh/h pass the works. ` : "") +
      `Worked out on ${date(this.nowS)}.`;
    byId("warnings").replaceChildren(...items(answer.warnings));
    this.#list("assumptions", items(answer.assumptions));
    tell("");
    for (const [name, figure] of Object.entries(FIGURES)) {
      byId(`show-${name}`).onclick = () => {
        this.#figure = figure;
        this.#showChart();
      };
    }
    this.#showChart();
    this.#showWindows();
    byId("plan").hidden = false;
  }

  #list(id, entries) {
    byId(id).hidden = !entries.length;
    byId(id).querySelector("ul").replaceChildren(...entries);
  }

  #showChart() {
    const [{ windows }, figure] = [this.answer, this.#figure];
    for (const name in FIGURES) setPressed(byId(`show-${name}`), FIGURES[name] === figure);
    byId("chart-title").textContent = `${figure.title()}, by day and starting hour`;
    byId("legend").replaceChildren(...legend(windows, figure, this.#own.length > 0));
    const describe = (window) =>
      [
        `${span(window)}: ${number(window.extra_delay_veh_h)} veh·h`,
        `longest queue ${length(window.max_queue_km)}`,
        ...this.#notes(window),
      ].join("; ");
    const onChoose = (window) => {
      this.#chosen = window;
      this.#showWindows();
      byId("chosen").scrollIntoView({ block: "nearest" });
    };
    const ownStartS = this.#ownStartS;
    byId("chart").replaceChildren(chart(windows, figure, { ownStartS, describe, onChoose }));
  }

  #showWindows() {
    const tableOf = (windows) => {
      const rows = windows.map((window) => this.#row(window));
      return Object.assign(table(HEAD, rows), { className: "windows" });
    };
    byId("rights").textContent = this.#whyNot();
    byId("best").replaceChildren(tableOf(this.answer.windows.filter((x) => x.shortlisted)));
    const hint = "Choose a cell to see that window, or to schedule it.";
    byId("chosen").replaceChildren(
      this.#chosen
        ? tableOf([this.#chosen])
        : element("p", { className: "muted screen-only" }, hint),
    );
    const others = this.#others(this.answer.windows.flatMap(({ overlaps }) => overlaps));
    const line = (parts) => {
      const [first] = parts;
      const more = parts.length > 1 ? ` and ${count(parts.length - 1, "more link")}` : "";
      const said = first.description ? ` (${first.description})` : "";
      return `${span(first)}: ${kindOf(first)}, ${first.place}${more}${said}`;
    };
    const withdraw = () => this.#button("Withdraw", () => this.#withdraw());
    const own = this.#own.length
      ? [element("li", {}, `These works: ${span(this.#own[0])}`, withdraw())]
      : [];
    this.#list("scheduled", [...own, ...items(others.map(line))]);
  }

  #whyNot() {
    if (this.#isViewer) return `${this.me.name} is a viewer, and scheduling needs an operator.`;
    if (this.#hasBegun) return "These works have begun. Change them on the live screen.";
    return this.me.role === "operator"
      ? ""
      : "This key may only read. Scheduling will ask for a key that may write.";
  }

  /** The measures with these ids, each as its parts. */
  #others(ids) {
    const [wanted, measures] = [new Set(ids), new Map()];
    for (const event of this.events.filter(({ event_id }) => wanted.has(event_id))) {
      const id = event.group_id ?? event.event_id;
      measures.set(id, [...(measures.get(id) ?? []), event]);
    }
    return [...measures.values()];
  }

  #notes({ cut_short, queue_beyond_edge, overlaps }) {
    const names = this.#others(overlaps).map(([first]) => first.description || first.place);
    return [
      cut_short && "costs at least this",
      queue_beyond_edge && "the queue passes the site's edge",
      overlaps.length > 0 && `together with ${(names.length ? names : overlaps).join(", ")}`,
    ].filter(Boolean);
  }

  #row(window) {
    const isOwn = seconds(window.start) === this.#ownStartS;
    const label = this.#own.length ? "Move here" : "Schedule";
    return [
      dayAndTime(window.start),
      `${date(seconds(window.end)).slice(0, 3)} ${clock(seconds(window.end))}`,
      number(window.extra_delay_veh_h),
      `${number(window.extra_delay_lo_veh_h)} to ${number(window.extra_delay_hi_veh_h)}`,
      length(window.max_queue_km),
      capitalise(this.#notes(window).join("; ")),
      this.#button(isOwn ? "Scheduled" : label, () => this.#schedule(window), isOwn),
    ];
  }

  #button(label, action, isDone = false) {
    const disabled = isDone || this.#isViewer || this.#hasBegun;
    // The second half of a double click may land on another button, once the page has changed.
    const onclick = (event) => event.detail > 1 || this.#change(action);
    return element("button", { disabled, onclick }, label);
  }

  async #schedule({ start, end }) {
    // The page may have stood open for days, and an event in the past would rewrite the estimates.
    this.nowS = await serviceNowS();
    if (this.#hasBegun) throw new Error("these works have begun");
    if (seconds(start) < this.nowS) throw new Error("that start has passed");
    const closure = { ...this.#closure, start, end, description: "Roadworks" };
    const version = { etag: this.#own[0]?.etag, intent: closure };
    this.#note((await change("POST", "v1/events", closure, version)).events);
    return `Scheduled: ${span(closure)}.`;
  }

  async #withdraw() {
    await change("DELETE", `v1/events/${this.#closure.event_id}`, null, { etag: this.#own[0].etag });
    this.#note([]);
    return "These works are withdrawn.";
  }

  #note(parts) {
    const others = this.events.filter(({ group_id }) => group_id !== this.#closure.event_id);
    this.events = [...others, ...parts.filter(({ withdrawn }) => !withdrawn)];
  }

  async #change(action) {
    if (this.#isBusy) return;
    this.#isBusy = true;
    let [text, isProblem] = ["", false];
    try {
      text = await action();
      this.me = await get("v1/me").catch(() => this.me); // Another key may have been given.
    } catch (error) {
      [text, isProblem] = [explain(error, "That did not work").replace(/\.?$/, "."), true];
      if (error.status === 412) this.events = (await get("v1/events").catch(() => this)).events;
    }
    this.#isBusy = false;
    if (shown !== this) return;
    tell(text, isProblem);
    this.#showChart();
    this.#showWindows();
  }
}
