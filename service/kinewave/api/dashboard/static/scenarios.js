// The request that compares the options of a what-if.

import { iso } from "./format.js";
import { describe, startingAt, startOf } from "./measures.js";

const MOST_NAME_CHARS = 60;
const HOUR_S = 3600;

/** `options` are {letter, measures, advice}. */
export function scenariosOf(options, selfDivertingShare, road, nowS) {
  const starts = options.flatMap(({ measures }) => measures.map((one) => startOf(one, nowS)));
  const firstS = Math.min(...starts);
  const untilS = options.find(({ advice }) => advice)?.advice.untilS;
  // Today's traffic says little about a later time, so that runs on the usual demand.
  const ownPeriod = { until_clear: true, ...(firstS > nowS + HOUR_S && { start: iso(firstS) }) };
  return {
    alternatives: alternativesOf(options, road, nowS),
    ...(untilS > nowS ? { until: iso(untilS) } : ownPeriod),
    ...(selfDivertingShare && { self_diverting_share: selfDivertingShare }),
  };
}

function alternativesOf(options, road, nowS) {
  const eventsOfAll = (measures) => measures.flatMap((one) => startingAt(one, nowS));
  const alternatives = options.map(({ letter, measures, advice }) => {
    const name = `${letter}: ${measures.map((one) => describe(one, road)).join(" + ")}`;
    const cut = name.length > MOST_NAME_CHARS ? `${name.slice(0, MOST_NAME_CHARS)}…` : name;
    return { name: cut, events: advice?.events() ?? eventsOfAll(measures) };
  });
  const [{ measures, advice }] = options;
  const isLone = alternatives.length === 1 && !advice;
  if (!isLone || !measures.some(({ lastsS }) => lastsS)) return alternatives;
  // An incident may last and works may overrun, so a lone option gets its longer case too.
  const longer = measures.map((one) => ({ ...one, lastsS: 2 * one.lastsS }));
  return [...alternatives, { name: "Twice as long", events: eventsOfAll(longer) }];
}
