// Marks a page as a drill, and holds the drill's controls. On the review it adds the result.

const SPEEDS = [1, 2, 5, 10, 30, 60];
const POLL_MS = 700;
const STATES = {
  preparing: "Preparing…",
  ending: "Working out the result…",
  ended: "It is over.",
  failed: "It has failed. The terminal says why.",
};

const make = (tag, properties, ...children) => {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
};
const isReview = location.pathname.endsWith("/review");
const about = make("span", { id: "drill-about" });
const play = make("button", { id: "drill-play", type: "button" });
const speed = make("select", { id: "drill-speed", ariaLabel: "Speed of the drill" });
const end = make("button", { id: "drill-end", type: "button" }, "End the drill");
const review = make("a", { id: "drill-review", hidden: true }, "Open the review");
const controls = make("span", { id: "drill-controls", hidden: true }, play, speed, end);
const messages = make("p", { id: "drill-messages", role: "alert" });
const bar = make("div", { id: "drill" }, make("b", {}, "DRILL"), about, controls, review, messages);
let shown = null;
let hasStarted = false;

// On the dashboard it takes a row of the page's grid, so that it covers nothing.
(document.getElementById("banners") ?? document.body).prepend(bar);
document.body.classList.add("drill");
markTitle();
new MutationObserver(markTitle).observe(document.querySelector("title"), { childList: true });

function markTitle() {
  if (!document.title.startsWith("DRILL")) document.title = `DRILL · ${document.title}`;
}

async function ask(change) {
  const sent = change && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(change),
  };
  try {
    const answer = await fetch("v1/drill", sent);
    if (answer.ok) render(await answer.json());
  } catch {
    about.textContent = "Simulated traffic. The drill has been stopped.";
    controls.hidden = true;
  }
}

function render(drill) {
  const before = shown;
  shown = drill;
  hasStarted ||= !drill.paused;
  const state = STATES[drill.phase] ?? (drill.paused ? "Paused." : "Running.");
  about.textContent = `Simulated traffic, from ${drill.day}. ${state}`;
  controls.hidden = drill.phase !== "running";
  setText(play, drill.paused ? (hasStarted ? "Go on" : "Start") : "Pause");
  if (drill.speed !== before?.speed) {
    const speeds = [...new Set([...SPEEDS, drill.speed])].sort((a, b) => a - b);
    speed.replaceChildren(...speeds.map((value) => make("option", { value }, `${value} × speed`)));
    speed.value = drill.speed;
  }
  setText(messages, drill.result ? "" : drill.messages.join(" "));
  if (!drill.result || before?.result) return;
  const id = drill.result.incident_id;
  review.href = id == null ? "review" : `review?${new URLSearchParams({ incident: id })}`;
  review.hidden = isReview;
  if (isReview) bar.after(resultOf(drill.result));
  else if (before) location.assign(review.href);
}

// A screen reader would read out a text that is set again.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function resultOf({ incident, incident_id, nothing_veh_h, trainee_veh_h, advice_veh_h, advice }) {
  const whole = (value) => (Math.round(value) || 0).toLocaleString("en");
  const cells = (tag, texts) => make("tr", {}, ...texts.map((text) => make(tag, {}, text)));
  const row = (name, delay) => cells("td", [name, whole(delay), whole(nothing_veh_h - delay)]);
  const notes = [
    advice.length ? `The advice: ${advice.join("; ")}.` : "The advice was to do nothing.",
    "It knew only the readings and the police's reports, as you did.",
    incident_id == null
      ? "The incident was neither detected nor entered, so it has no review."
      : "These are the drill's true figures. The review below knows only what the centre saw.",
  ];
  return make(
    "section",
    { id: "drill-result" },
    make("h1", {}, "The result of the drill"),
    make("p", {}, incident),
    make(
      "table",
      {},
      cells("th", ["", "Delay, veh·h", "Saved, veh·h"]),
      row("With nothing done", nothing_veh_h),
      row("With your measures", trainee_veh_h),
      row("Following the advice", advice_veh_h),
    ),
    make("p", {}, notes.join(" ")),
  );
}

play.addEventListener("click", () => ask({ paused: !shown.paused }));
speed.addEventListener("change", () => ask({ speed: Number(speed.value) }));
end.addEventListener("click", () => {
  const question = "End the drill? The rest of the incident runs with your measures as they are.";
  if (confirm(question)) ask({ end: true });
});

for (;;) {
  await ask();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
