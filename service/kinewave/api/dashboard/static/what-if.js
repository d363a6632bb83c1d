// Build up to five options of one or more measures, compare them, and act on one.

import { clockS, sentNow } from "./advice-events.js";
import { send } from "./api.js";
import { change, explain } from "./changes.js";
import { Chart } from "./chart.js";
import { editMeasure } from "./event-dialog.js";
import { clock, moment } from "./format.js";
import { MeasureFields } from "./measure-fields.js";
import {
  asDrafted,
  asPlanned,
  describe,
  describeWithPlace,
  enter,
  partsOf,
  presentS,
  startingAt,
  startOf,
  warningOf,
} from "./measures.js";
import { delayChart, describeOutcomes, mostTellingS } from "./outcomes.js";
import { byId, element, notify, oneAtATime, setPressed, setText } from "./page.js";
import { scenariosOf } from "./scenarios.js";
import { TimeFields } from "./time-fields.js";

const LETTERS = [..."ABCDE"];
const HINT =
  "Drag along a road on the map, or type the place. " +
  "By keyboard: Enter at its start, arrows, Enter at its end.";
const WHY_IT_DIFFERS =
  "The table takes the incident's end as entered. " +
  "The advice allows for an earlier or later end, so its saving differs.";
const OUTDATED = "It is out of date. Press Compare beside the new advice.";

export class WhatIf {
  isOpen = false;
  options = []; // each is {letter, measures}, with its `advice` for as long as it is not edited
  #option = null; // the one in the form; null for a new one
  #position = 0; // of the form's measure in that option
  #awaitsPlace = true; // once it has one, the next drawing starts another option
  #isEdited = false; // whether the form has changed since it was filled
  #adviceNote = element("p", { id: "advice-note" });
  #edition = 0;
  #movesSlider = true;
  #message = "";
  #askedS = null; // the present of the comparison

  constructor(road, state, actions) {
    Object.assign(this, { road, state, actions });
    this.chart = new Chart(byId("delay-chart"), actions.showTime);
    this.fields = new MeasureFields(byId("what-if-fields"), road);
    this.times = new TimeFields();
    const hasChoiceOfWay = ["next", "previous"].every((way) =>
      road.links.some((one) => one[way][1]),
    );
    byId("self-diverting").parentElement.hidden = !hasChoiceOfWay;
    byId("draw").onclick = () => this.toggle(!this.isOpen);
    byId("leave").onclick = () => this.toggle(false);
    byId("new-option").onclick = () => this.#hasRoom() && this.#edit(null, 0);
    byId("add-measure").onclick = () => {
      this.fields.setParts([]);
      this.#edit(this.#option, this.#option.measures.length);
    };
    byId("enact").onclick = () => this.#act(this.#enact, "Not put in force");
    byId("schedule").onclick = () => this.#act(this.#schedule, "Not scheduled");
    byId("save-plan").onclick = () => this.#act(this.#savePlan, "Not saved");
    byId("measure").onchange = ({ target }) => {
      if (target.id !== "self-diverting") this.#isEdited = true;
      if (target.name === "place") this.#awaitsPlace = false;
      if (this.fields.fields.place.value) this.#takeAndCompare();
      else if (target.id === "self-diverting" && target.reportValidity()) this.#changed();
    };
    byId("measure").onsubmit = (event) => {
      event.preventDefault();
      this.#takeAndCompare();
    };
    addEventListener("keydown", ({ key }) => {
      if (key === "Escape" && this.isOpen && !document.querySelector("dialog[open]"))
        this.toggle(false);
    });
  }

  /** The measures of the chosen option. */
  get measures() {
    return (this.isOpen && this.#option?.measures) || [];
  }

  get chosenIndex() {
    return Math.max(this.options.indexOf(this.#option), 0);
  }

  /** The outcome of the chosen option. */
  get shown() {
    const alternatives = this.state.comparison?.alternatives;
    return alternatives?.[this.chosenIndex] ?? alternatives?.[0];
  }

  /** Whether the comparison has a measure in force at a time. */
  isActing(measure, timeS) {
    if (measure.isEnding) return false;
    const startS = startOf(measure, this.#askedS);
    return startS <= timeS && timeS <= startS + (measure.lastsS ?? Infinity);
  }

  /** The options outlast closing, so that a slip of Esc loses nothing. */
  toggle(open) {
    if (open === this.isOpen) return;
    this.isOpen = open;
    document.body.classList.toggle("drawing", open);
    setPressed(byId("draw"), open);
    byId("what-if").hidden = !open;
    byId("details").hidden = open;
    byId(open ? "map" : "draw").focus();
    this.state.comparison = null;
    this.actions.showOffset(0);
    this.#changed();
  }

  setStretch(segments) {
    if (!this.#awaitsPlace) {
      if (!this.#hasRoom()) return;
      this.#edit(null, 0);
    }
    this.#awaitsPlace = false;
    this.fields.setParts(partsOf(segments));
    this.#takeAndCompare();
  }

  /** Add options, each a list of measures, and choose one of them. */
  offer(lists, chosen = 0, movesSlider = true) {
    const added = lists.map((measures) => this.#hasRoom() && this.#add(measures)).filter(Boolean);
    if (added.length) this.#edit(added[chosen] ?? added[0], 0);
    if (this.isOpen) this.#changed();
    else this.toggle(true);
    this.#movesSlider = movesSlider;
  }

  /** Advice takes the place of earlier advice, so that pressing twice adds one option. */
  offerAdvice(measures, advice) {
    const option = this.options.find((one) => one.advice) ?? (this.#hasRoom() && this.#add([]));
    if (!option) return;
    this.#edit(Object.assign(option, { measures, advice }), 0);
    if (this.isOpen) this.#changed();
    else this.toggle(true);
    byId("outcomes").scrollIntoView({ block: "center" }); // On a phone it is far below.
  }

  /** Once advice is in force, it would be compared on top of itself. */
  dropAdvice() {
    const others = this.options.filter(({ advice }) => !advice);
    if (others.length < this.options.length) this.#keepOnly(others);
    if (this.isOpen) this.#changed();
  }

  /** What depends on whether an option is advice, and on whether that still holds. */
  renderAdvice() {
    const { letter, advice } = this.options.find((one) => one.advice) ?? {};
    const isOutdated = Boolean(advice) && !advice.isCurrent();
    const note = isOutdated ? OUTDATED : advice?.hasIncident ? WHY_IT_DIFFERS : "";
    this.#adviceNote.className = isOutdated ? "warning" : "quiet";
    this.#adviceNote.hidden = !advice;
    if (advice)
      setText(this.#adviceNote, `${letter} is the advice of ${clock(advice.madeS)}. ${note}`);
    byId("enact").disabled = isOutdated && Boolean(this.#option?.advice);
    // Advice has its own times, and the dialog would enter a second event for its device.
    const measures = this.#option?.measures ?? [];
    byId("schedule").hidden = measures.some(({ advisedId }) => advisedId);
    byId("save-plan").hidden = measures.some(({ isEnding }) => isEnding);
  }

  #hasRoom() {
    const hasRoom = this.options.length < LETTERS.length;
    if (!hasRoom) notify("Five options are the most. Remove one first.");
    return hasRoom;
  }

  #add(measures) {
    const letter = LETTERS.find((one) => !this.options.some((option) => option.letter === one));
    this.options.push({ letter, measures });
    return this.options.at(-1);
  }

  #edit(option, position) {
    const measure = option?.measures[position];
    [this.#option, this.#position, this.#awaitsPlace] = [option, position, !measure];
    this.#isEdited = false;
    if (measure) {
      this.fields.show(measure);
      this.times.show(measure);
    }
    this.render();
    this.actions.repaint();
  }

  #remove(position) {
    const option = this.#option;
    option.measures.splice(position, 1);
    option.advice = null;
    this.options = this.options.filter(({ measures }) => measures.length);
    this.fields.setParts([]);
    this.#edit(option.measures.length ? option : (this.options.at(-1) ?? null), 0);
    this.#changed();
    byId("new-option").focus();
  }

  /** Put the form's measure into its option. Resolves to whether it was valid. */
  async #take() {
    const before = this.#option?.measures[this.#position];
    if (before?.advisedId && !this.#isEdited) return true; // The form would round its times.
    if (this.state.status?.time) this.times.notBefore(presentS(this.state.status));
    const measure = await this.fields.read();
    if (!measure) return false;
    this.#option ??= this.#add([]);
    const deviceOf = ({ kind, parts, values }) => JSON.stringify([kind, parts, values.via_link_ids]);
    const advisedId = before && deviceOf(before) === deviceOf(measure) ? before.advisedId : null;
    this.#option.measures[this.#position] = { ...measure, ...this.times.read(), advisedId };
    this.#option.advice = null;
    return true;
  }

  async #takeAndCompare() {
    if (await this.#take()) this.#changed();
  }

  #changed() {
    this.#edition++;
    this.#movesSlider = true;
    if (!this.options.length) {
      this.state.comparison = null;
      this.actions.showOffset(0);
    }
    this.#message = this.options.length ? "Working out the futures…" : HINT;
    this.render();
    this.actions.repaint();
    this.#compare();
  }

  render() {
    const { road, shown } = this;
    const { comparison } = this.state;
    const button = (text, ariaLabel, pressed, onclick) =>
      element("button", { type: "button", ariaLabel, ariaPressed: pressed, onclick }, text);
    const focused = document.activeElement?.closest("#options, #option") && document.activeElement;
    const tabs = this.options.map((one) =>
      button(one.letter, `Option ${one.letter}`, one === this.#option, () => this.#edit(one, 0)),
    );
    byId("options").replaceChildren(...tabs);
    const items = (this.#option?.measures ?? []).map((measure, position) => {
      const text = describe(measure, road);
      const choose = () => this.#edit(this.#option, position);
      return element(
        "span",
        { className: "switch", title: describeWithPlace(measure, road) },
        button(text, text, position === this.#position, choose),
        button("×", `Remove: ${text}`, null, () => this.#remove(position)),
      );
    });
    byId("option").replaceChildren(...items);
    [...byId("measure").querySelectorAll("button")]
      .find(({ ariaLabel }) => focused && ariaLabel === focused.ariaLabel)
      ?.focus();
    byId("add-measure").hidden = byId("new-option").disabled = !this.#option;
    byId("schedule").disabled = this.#option?.measures.length > 1;
    this.renderAdvice();
    const hasResult = comparison && !this.#message;
    byId("outcomes").replaceChildren(
      ...(hasResult ? describeOutcomes(comparison, shown, road, this.#askedS) : [this.#message]),
    );
    byId("verdict")?.after(this.#adviceNote);
    // With five options, the chosen one's column may lie out of sight.
    const heading = byId("outcomes").querySelector("th.shown");
    const wide = heading?.closest(".wide");
    wide?.scrollTo({ left: heading.offsetLeft + heading.offsetWidth - wide.clientWidth });
    this.chart.show(comparison && delayChart(comparison, shown, this.#askedS));
  }

  #compare = oneAtATime(async () => {
    if (!this.isOpen || !this.options.length) return;
    const edition = this.#edition;
    let [comparison, problem, nowS] = [null, "", null];
    const byLetter = (text) =>
      text.replace(
        /^alternative (\d)/,
        (words, number) => this.options[number - 1]?.letter ?? words,
      );
    try {
      nowS = presentS(this.state.status);
      const share = byId("self-diverting").valueAsNumber / 100;
      comparison = await send(
        "POST",
        "v1/scenarios",
        scenariosOf(this.options, share, this.road, nowS),
      );
      comparison.warnings = comparison.warnings.map(byLetter);
    } catch (error) {
      problem = `Could not compare: ${byLetter(error.message)}`;
    }
    if (edition !== this.#edition) return; // closed or changed meanwhile
    this.state.comparison = comparison;
    this.#askedS = nowS;
    this.#message = problem;
    this.render();
    if (!comparison) this.actions.showOffset(0);
    else if (this.#movesSlider) this.actions.showTime(mostTellingS(comparison, this.shown));
    else this.actions.showOffset();
  });

  async #act(action, failure) {
    const isBlank = this.#option && !this.fields.fields.place.value;
    try {
      if (isBlank || (await this.#take())) await action.call(this, this.#option.measures);
    } catch (error) {
      notify(explain(error, failure));
    }
    this.actions.refresh();
  }

  async #enact(measures) {
    if (this.#option.advice) return this.#option.advice.enact();
    const from = ({ startS }) =>
      startS ? `, from ${moment(startS, presentS(this.state.status))}` : "";
    const lines = [
      ...measures.map((one) => describeWithPlace(one, this.road) + from(one)),
      ...new Set(measures.map((one) => warningOf(one, this.road)).filter(Boolean)),
      "Every user's estimates and forecasts will include it.",
    ];
    if (!confirm(lines.join("\n"))) return;
    const { events: standing, status } = this.state;
    const events = measures
      .flatMap((one) => startingAt(one, presentS(status)))
      .map((event) => (event.event_id ? sentNow(event, standing, clockS(status)) : event));
    await enter(events, { intent: asDrafted(measures) });
    const isDated = measures.every(({ startS }) => startS);
    this.#finish(isDated ? "Scheduled." : "In force. The next forecast will include it.");
  }

  async #schedule([measure]) {
    if (await editMeasure(measure, this.road, this.state)) this.#finish("Scheduled.");
  }

  #finish(message) {
    notify(message);
    this.#keepOnly([]);
  }

  #keepOnly(options) {
    this.options = options;
    this.fields.setParts([]);
    this.fields.fields.description.value = "";
    this.times.startNow(); // The next closure may be an incident, which must not get this date.
    this.#edit(options.at(-1) ?? null, 0);
    if (!options.length) this.toggle(false);
  }

  async #savePlan(measures) {
    const name = prompt("A name for this plan")?.trim();
    const before = this.state.plans.find(({ plan_id }) => plan_id === name);
    if (!name || (before && !confirm(`Replace the plan “${name}”?`))) return;
    const events = asPlanned(measures, presentS(this.state.status));
    const version = { etag: before?.etag ?? null, intent: events };
    await change("PUT", `v1/plans/${encodeURIComponent(name)}`, { events }, version);
    notify("Saved. It acts once you apply it under Plans.");
  }
}
