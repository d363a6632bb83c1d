// A trip between two places on the map: two clicks choose it, and the charts then show its times.

import { get } from "./api.js";
import { byId, notify, setPressed } from "./page.js";

export class TripPicker {
  isOn = false;
  start = null;

  constructor(road, actions) {
    Object.assign(this, { road, actions });
    byId("trip").onclick = () => this.toggle(!this.isOn);
    addEventListener("keydown", ({ key }) => key === "Escape" && this.toggle(false));
  }

  toggle(isOn) {
    Object.assign(this, { isOn, start: null });
    setPressed(byId("trip"), isOn);
    document.body.classList.toggle("picking", isOn);
    this.#ask(isOn ? "Click where the trip starts" : "");
    if (isOn) byId("map").focus({ focusVisible: false });
  }

  async pick(segment) {
    if (!this.start) {
      this.start = segment;
      return this.#ask("Click where it ends");
    }
    const ends = [this.start.link_id, this.start.from_km, segment.link_id, segment.to_km];
    // After a slip, as onto the other carriageway, the start stays and the end can be clicked again.
    if (await this.show(ends)) this.toggle(false);
  }

  /** `ends` holds the link and the kilometre of its start, and then of its end. */
  async show(ends) {
    const [from_link_id, from_km, to_link_id, to_km] = ends;
    const query = { from_link_id, from_km, to_link_id, to_km };
    try {
      const { way, segments } = await get("v1/trips", query);
      const path = {
        name: this.road.names.along(way),
        trip: { ends, query },
        segments: segments.map((index) => this.road.segments[index]),
      };
      this.actions.choose({ path });
      return true;
    } catch (error) {
      notify(`No trip: ${error.message}.`);
      return false;
    }
  }

  #ask(question) {
    Object.assign(byId("trip-question"), { textContent: question, hidden: !question });
    this.actions.repaint();
  }
}
