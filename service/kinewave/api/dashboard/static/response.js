// What an operator does about the chosen alert, and what others have done about it.

import { reviewAddress } from "./advice-view.js";
import { change, explain } from "./changes.js";
import { capitalise, count, iso, length, moment, number, seconds } from "./format.js";
import { changesTo } from "./measure-lists.js";
import { describeWithPlace, measuresOf, presentS } from "./measures.js";
import { byId, element, setText } from "./page.js";

const VERDICTS = ["confirmed", "dismissed", "changed", "withdrawn"];
const FIELD_NAMES = { link_id: "link", capacity_vph: "capacity (veh/h)" };

const verdictOf = ({ responses = [] }) =>
  responses.findLast(({ action }) => VERDICTS.includes(action));

function verbOf({ action, changes = [] }) {
  const isAgain = action === "confirmed" && changes.some(({ before }) => before != null);
  return isAgain ? "Changed" : capitalise(action);
}

/** Such as "lanes from 1 to 2". */
function describeChange({ field, before, after }, nowS) {
  if (field === "withdrawn") return "in force again";
  const isKm = field.endsWith("_km");
  const shown = (value) => {
    if (value == null || value === "") return "none";
    if (field === "start" || field === "end") return moment(seconds(value), nowS);
    return isKm ? length(value) : field === "description" ? `“${value}”` : value;
  };
  const name = isKm ? (field === "from_km" ? "upstream end" : "downstream end") : field;
  const from = before == null ? "" : ` from ${shown(before)} to`;
  return `${FIELD_NAMES[name] ?? name.replaceAll("_", " ")}${from} ${shown(after)}`;
}

function describeResponse(response, nowS) {
  const { by, time, note, changes = [] } = response;
  const what = `${moment(seconds(time), nowS)} ${verbOf(response)} by ${by}`;
  const changed = changes.filter(({ field, after }) => field !== "description" || after !== note);
  const details = [changed.map((one) => describeChange(one, nowS)).join(", "), note];
  return [what, details.filter(Boolean).join(". ")].filter(Boolean).join(": ");
}

export const titleOf = (alert, road) =>
  alert.kind === "detector_fault"
    ? `Detector ${alert.detector_id}`
    : `${capitalise(alert.kind)}: ${road.names.of(alert)}`;

export const isDismissed = (alert) => verdictOf(alert)?.action === "dismissed";

/** Such as "Confirmed by desk 1", or null while nobody has taken it on. */
export function standingOf(alert) {
  const response = verdictOf(alert) ?? alert.acknowledged;
  const verb = { changed: "Confirmed, changed", withdrawn: "Closure withdrawn" }[response?.action];
  return response ? `${verb ?? capitalise(response.action)} by ${response.by}` : null;
}

export class ResponseForm {
  #filledFor = null;
  #isSending = false;
  #etag; // of the alert as it is shown

  constructor(road, state, actions) {
    Object.assign(this, { road, state, actions });
    const [lanes, lasts] = [byId("blocked-lanes"), byId("blocked-minutes")];
    byId("acknowledge").onclick = () => this.#send("acknowledge");
    byId("dismiss").onclick = () =>
      confirm("Dismiss this alert as false, for every user?") && this.#send("dismiss");
    byId("note-form").onsubmit = (event) => {
      event.preventDefault();
      this.#send("notes");
    };
    byId("confirm-form").onsubmit = (event) => {
      event.preventDefault();
      const end = iso(presentS(state.status) + 60 * lasts.valueAsNumber);
      this.#send("confirm", { lanes: lanes.valueAsNumber, end }, [lanes.value, lasts.value]);
    };
  }

  render(nowS) {
    const { alerts, choice, events, pastS } = this.state;
    const alert = alerts.find(({ alert_id }) => alert_id === choice.alertId);
    byId("response").hidden = !alert;
    if (!alert) return;
    const closure = events.find(({ event_id }) => event_id === verdictOf(alert)?.event_id);
    const isOpen = pastS == null && !alert.cleared;
    // With one alert in the list, it is plain which one the buttons are for.
    byId("response-to").hidden = alerts.length < 2;
    byId("response-to").textContent = titleOf(alert, this.road);
    byId("note-form").hidden = pastS != null;
    byId("acknowledge").hidden = !isOpen || Boolean(alert.acknowledged);
    byId("dismiss").hidden = !isOpen || isDismissed(alert);
    byId("confirm-form").hidden = !isOpen || alert.kind !== "incident";
    setText(byId("confirm"), closure ? "Change" : "Confirm");
    setText(byId("assumed"), isOpen ? assumption(alert, closure, nowS) : "");
    const isReal = verdictOf(alert) ? !isDismissed(alert) : Boolean(alert.cleared);
    byId("review-link").hidden = alert.kind !== "incident" || !isReal;
    byId("review-link").href = reviewAddress(alert.alert_id);
    this.#renderConflict(isOpen && alert.kind === "conflict" ? alert : null);
    const entries = (alert.responses ?? []).map((response) =>
      element("li", {}, describeResponse(response, nowS)),
    );
    this.#etag = alert.etag;
    byId("responses").replaceChildren(...entries);

    // Filling the fields on every refresh would undo what the operator is typing.
    const subject = [alert.alert_id, closure?.time];
    if (subject[0] !== this.#filledFor?.[0]) {
      byId("note").value = byId("response-problem").textContent = "";
    } else if (subject[1] === this.#filledFor[1]) return;
    this.#filledFor = subject;
    const leftS = closure?.end && seconds(closure.end) - presentS(this.state.status);
    const leftMin = Math.round((leftS || alert.assumed_duration_s) / 60);
    byId("blocked-lanes").value = closure?.lanes ?? 1;
    byId("blocked-minutes").value = leftMin > 0 ? leftMin : "";
  }

  /** Offers to change the whole measure that the contradicted event is a part of. */
  #renderConflict(alert) {
    const { road, state, actions } = this;
    byId("conflict").hidden = !alert;
    if (!alert) return;
    const measure = measuresOf(state.events, road).find(({ events }) =>
      events.some(({ event_id }) => event_id === alert.event_id),
    );
    const entered = measure && describeWithPlace(measure, road);
    setText(byId("contradicted"), entered ?? "The measure is no longer in force.");
    byId("conflict-actions").hidden = !measure;
    if (!measure) return;
    const { edit, withdraw } = changesTo(measure, road, state, actions);
    byId("conflict-edit").onclick = edit;
    byId("conflict-withdraw").onclick = withdraw;
  }

  async #send(verb, fields = {}, typed = []) {
    if (this.#isSending) return;
    this.#isSending = true;
    const path = `v1/alerts/${encodeURIComponent(this.state.choice.alertId)}/${verb}`;
    try {
      const note = byId("note").value;
      // A note or an acknowledgement overrules nobody.
      const etag = verb === "confirm" || verb === "dismiss" ? this.#etag : undefined;
      const version = { etag, intent: [note, ...typed] };
      this.#etag = (await change("POST", path, { ...fields, note }, version)).etag;
      byId("note").value = byId("response-problem").textContent = "";
      // These buttons are about to go, and would take the keyboard's place with them.
      if (verb === "acknowledge" || verb === "dismiss") byId("response").focus();
      this.actions.refresh();
    } catch (error) {
      byId("response-problem").textContent = explain(error, "Not stored");
    }
    this.#isSending = false;
  }
}

function assumption(alert, closure, nowS) {
  if (closure) {
    const until = closure.end ? moment(seconds(closure.end), nowS) : "it is withdrawn";
    return `Forecasts keep ${count(closure.lanes ?? 1, "lane")} closed until ${until}.`;
  }
  if (alert.assumed_duration_s)
    return `Forecasts assume that it lasts about ${number(alert.assumed_duration_s / 60)} min more.`;
  return alert.kind === "incident" && verdictOf(alert) ? "Forecasts take the road to be open." : "";
}
