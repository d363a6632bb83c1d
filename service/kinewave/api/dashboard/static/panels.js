// The totals in the header and the lists beside the map.

import { forecastLabel, openIncidents } from "./basis.js";
import { speedColour } from "./colours.js";
import {
  capitalise,
  clock,
  inUnit,
  length,
  minutes,
  moment,
  number,
  percent,
  seconds,
  speed,
  unit,
} from "./format.js";
import { renderEvents, renderPlans } from "./measure-lists.js";
import { byId, element, setText, table } from "./page.js";
import { vehiclesOn } from "./road.js";
import { fill, row } from "./rows.js";
import { isDismissed, standingOf, titleOf } from "./verdicts.js";
import { inScreenWords } from "./words.js";

const LATE_RATIO = 1.25;
const ALERT_KINDS = ["incident", "watch", "conflict", "detector_fault"]; // the most urgent first
const FAULT_WORDS = {
  not_reporting: "not reporting",
  silent: "silent",
  stuck: "stuck",
  contradictory: "values disagree",
  speed_biased: "wrong speed",
  undercounting: "counts too few",
  lane_faulty: "one lane is faulty",
  misplaced: "in the wrong place",
};
const SKILL_MINUTES = [5, 15, 30, 60];

export function setFigure(id, value, words) {
  byId(id).replaceChildren(value, " ", element("small", {}, words));
}

export function renderPanels(road, state, nowS, actions) {
  setFigure("total-delay", number(state.queues?.delay_veh_h_per_h), "veh·h per hour");
  setFigure("total-queues", number(inUnit(state.queues?.queue_km), 1), unit.length);
  setFigure("total-vehicles", number(vehiclesOn(road.segments, state.estimate)), "vehicles");
  for (const label of document.querySelectorAll(".as-of"))
    setText(label, state.estimate ? `at ${clock(nowS)}` : "");
  renderAlerts(road, state, nowS, actions);
  renderQueues(road, state, actions);
  renderEvents(road, state, nowS, actions);
  renderPlans(road, state, actions);
  renderRoutes(road, state, actions);
  renderDetectors(road, state.detectors, actions);
  renderSkill(state);
}

function renderAlerts(road, { alerts, seenAlertIds, pastS, choice }, nowS, actions) {
  const urgency = (alert) =>
    ALERT_KINDS.length * Boolean(alert.cleared || isDismissed(alert)) +
    ALERT_KINDS.indexOf(alert.kind);
  const rows = [...alerts]
    .sort((a, b) => urgency(a) - urgency(b))
    .map((alert) => {
      const standing = standingOf(alert);
      const isNew = pastS == null && !standing && !seenAlertIds.has(alert.alert_id);
      const whileOpen = {
        incident: `incident ${isNew ? "new" : ""}`,
        watch: "watch",
        conflict: "conflict",
        detector_fault: "fault",
      }[alert.kind];
      const button = row(
        alert.alert_id,
        alert.cleared || isDismissed(alert) ? "cleared" : whileOpen,
        titleOf(alert, road),
        moment(seconds(alert.time), nowS),
        describeAlert(alert, nowS),
        () => actions.answer(alert),
      );
      if (standing) button.append(element("small", {}, standing));
      const ariaExpanded = choice.alertId === alert.alert_id;
      return Object.assign(button, {
        title: capitalise(inScreenWords(alert.reason)),
        ariaExpanded,
      });
    });
  fill("alerts", rows, "No alerts");
  const open = alerts.filter((alert) => !alert.cleared && !isDismissed(alert)).length;
  byId("alerts-note").textContent = open ? `${open} open` : "";
  const spoken = openIncidents(alerts).map((alert) => `Incident at ${road.names.of(alert)}.`);
  for (const alert of alerts)
    if (alert.kind === "watch" && !alert.cleared && !isDismissed(alert))
      spoken.push(`${describeAlert(alert, nowS)}.`);
  setText(byId("alert-voice"), spoken.join(" "));
}

function describeAlert(alert, nowS) {
  if (alert.cleared) return `Cleared at ${moment(seconds(alert.cleared), nowS)}`;
  if (alert.kind === "watch") return capitalise(inScreenWords(alert.reason));
  if (alert.kind !== "incident")
    return capitalise(inScreenWords(`${alert.reason}; ${alert.action}`));
  const since = alert.start ? ` since about ${clock(seconds(alert.start))}` : "";
  const lost = alert.capacity_lost_pct;
  return (lost == null ? inScreenWords(alert.reason) : `${number(lost)}% of capacity lost`) + since;
}

function renderQueues(road, state, actions) {
  const queues = state.queues?.queues ?? [];
  const rows = queues.map((queue, index) => {
    const head =
      road.between(queue.link_id, queue.position_km - 0.001, null)[0] ??
      road.segments[queue.segments[0]];
    const note = `${speed(queue.speed_kmh)} · ${number(queue.delay_veh_h_per_h)} veh·h lost per hour`;
    const place = road.names.of(queue);
    const button = row(
      queue.queue_id ?? `queue ${index}`,
      "",
      place,
      length(queue.length_km),
      note,
      () => actions.visit(road.queueBehind(head, [state.estimate?.speed_kmh])),
    );
    const since = queue.since ? `, since ${clock(seconds(queue.since))}` : "";
    const lines = [
      `Tail at ${road.names.beside(queue, queue.tail_link_id, queue.tail_km)}${since}`,
      ...describeOutlook(queue, queues, road),
    ];
    button.append(...lines.map((line) => element("small", {}, line)));
    button.style.setProperty("--mark", speedColour(queue.speed_kmh));
    return button;
  });
  fill("queues", rows, state.queues ? "No queues" : "No data for this time");
  const hasOutlook = queues.some(({ outlook }) => outlook);
  const basis = hasOutlook ? ` Outlooks: ${forecastLabel(state)}.` : "";
  setText(byId("queues-note"), queues.length ? `Named by their heads.${basis}` : "");
}

/** Its likely course, with each range in brackets. No time means beyond the forecast's hour. */
function describeOutlook(queue, queues, road) {
  const { outlook } = queue;
  if (!outlook) return queue.queue_id ? ["Its outlook comes with the next forecast"] : [];
  const [least, most] = [outlook.longest_lo_km, outlook.longest_hi_km].map(inUnit);
  const at = (time) => clock(seconds(time));
  const clears = outlook.clears ? `Clears about ${at(outlook.clears)}` : "Lasts over an hour";
  const latest = outlook.clears_hi ? `to ${at(outlook.clears_hi)}` : "at the earliest";
  const range = outlook.clears_lo ? ` (${at(outlook.clears_lo)} ${latest})` : "";
  return [
    `At its longest ${length(outlook.longest_km)} (${number(least, 1)} to ${number(most, 1)})`,
    clears + range,
    ...outlook.tails.filter(isShown).map((tail) => {
      const [near, far] = [tail.upstream_lo_km, tail.upstream_hi_km].map(inUnit);
      const place = road.names.beside(queue, tail.link_id, tail.position_km);
      const reach = `${number(near, 1)} to ${number(far, 1)} ${unit.length} from the head`;
      return `At ${at(tail.time)}, tail at ${place} (${reach})`;
    }),
    ...queues
      .filter(({ queue_id }) => queue_id === outlook.merges?.queue_id)
      .map((other) => {
        const { time, chance } = outlook.merges;
        const place = road.names.beside(queue, other.link_id, other.position_km);
        return `${percent(chance)} chance of merging with the queue at ${place}, about ${at(time)}`;
      }),
  ];
}

/** Of the tails for 15, 30 and 60 minutes ahead, the second, if the queue will probably last. */
const isShown = (tail, index) => index === 1 && tail.chance >= 0.5;

/** The most delayed first: against the usual time where that is known, else against an empty road. */
function renderRoutes(road, { travelTimes, choice }, actions) {
  const freeS = new Map(
    road.routes.map((route) => [route.route_id, route.free_flow_travel_time_s]),
  );
  const normalS = (one) => one.usual_travel_time_s ?? freeS.get(one.route_id);
  // Whole minutes, so that routes do not swap places over a few seconds.
  const lateMin = (one) => Math.max(Math.round((one.travel_time_s - normalS(one)) / 60), 0);
  const rows = [...travelTimes]
    .sort((a, b) => lateMin(b) - lateMin(a))
    .map((one) => {
      const isLate = lateMin(one) > 0 && one.travel_time_s > LATE_RATIO * normalS(one);
      const note = `${one.usual_travel_time_s == null ? "free flow" : "usually"} ${minutes(normalS(one))}`;
      const choose = () => actions.visitRoute(one.route_id);
      const button = row(
        one.route_id,
        `route ${isLate ? "late" : ""}`,
        one.route_id,
        minutes(one.travel_time_s),
        note,
        choose,
      );
      button.ariaCurrent = choice.path?.route?.route_id === one.route_id;
      return button;
    });
  fill("routes", rows, road.routes.length ? "None for this time" : "This site has no routes");
}

function renderDetectors(road, detectors, actions) {
  const faulty = detectors.filter(({ status }) => status !== "ok");
  const healthy = detectors.length - faulty.length;
  byId("detectors-note").textContent = detectors.length
    ? `${number(healthy)} of ${number(detectors.length)} healthy`
    : "";
  byId("health").replaceChildren();
  for (const [className, share] of [
    ["ok", healthy],
    ["", faulty.length],
  ]) {
    if (share) byId("health").appendChild(element("i", { className })).style.flexGrow = share;
  }
  const visit = ({ segment, detector_id }) => actions.visit(road.segments[segment], detector_id);
  const rows = faulty.map((one) =>
    row(one.detector_id, "fault", one.detector_id, FAULT_WORDS[one.status], null, () => visit(one)),
  );
  fill("detectors", rows);
}

function renderSkill({ skill, pastS }) {
  const shown = (pastS == null ? skill : []).filter(({ horizon_s }) =>
    SKILL_MINUTES.includes(horizon_s / 60),
  );
  const rows = shown.map((one) => [
    `${one.horizon_s / 60} min`,
    number(inUnit(one.mae_kmh), 1),
    number(inUnit(one.persistence_mae_kmh), 1),
    `${number(one.coverage_pct)}%`,
  ]);
  const share = (pct) => (pct == null ? "–" : `${number(pct)}%`);
  const ofQueues = shown
    .filter((one) => one.queue_brier != null)
    .map((one) => [
      `${one.horizon_s / 60} min`,
      number(one.queue_brier, 1),
      number(one.persistence_queue_brier, 1),
      share(one.queue_expected_pct),
    ]);
  byId("queue-skill-part").hidden = !ofQueues.length;
  byId("queue-skill").replaceChildren(
    table(["Ahead", "Brier", "“No change”", "Expected"], ofQueues),
  );
  const whyNone =
    pastS == null
      ? "No forecast has been checked against readings yet"
      : "Shown only for the present";
  byId("skill-note").textContent = rows.length ? `recent mean, ${unit.speed}` : "";
  byId("skill").replaceChildren(
    rows.length
      ? table(["Ahead", "Kinewave", "“No change”", "In interval"], rows)
      : element("p", { className: "quiet" }, whyNone),
  );
}
