"""An operator who keeps changing events and plans by HTTP while something else goes wrong."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx

from support.servers import wait_until

_CLOSURE = {"kind": "road_closure", "link_id": "main"}  # It starts too late to change a number.


def actions(number):
    """One round. Each has a method, a path, a body, and what it adds to or takes from the list."""
    plan, planned = f"plan-{number}", {"events": [_CLOSURE | {"starts_after_s": 86_400}]}
    for name in (f"kept-{number}", f"gone-{number}"):
        yield "PUT", f"/v1/events/{name}", _CLOSURE | {"start": "2040-01-01T00:00:00Z"}, {name}
    yield "DELETE", f"/v1/events/gone-{number}", None, {f"gone-{number}"}
    yield "PUT", f"/v1/plans/{plan}", planned, set()
    yield "POST", f"/v1/plans/{plan}/apply", None, {plan}
    if number % 2:
        yield "POST", f"/v1/plans/{plan}/withdraw", None, {plan}


class Operator:
    """It tries again after a 503, and sees each action listed before it takes the next."""

    def __init__(self, http):
        self._http, self._standing, self._plans = http, set(), set()
        self.action_count = 0

    def work(self, stop):
        for method, path, body, names in itertools.chain.from_iterable(
            map(actions, itertools.count())
        ):
            wait_until(lambda x=(method, path, body): self._is_accepted(*x), f"{method} {path}")
            self._standing ^= names
            self._plans |= {path.rpartition("/")[2]} if body and "events" in body else set()
            self.check()
            self.action_count += 1
            if stop.wait(0.1):
                return

    def _is_accepted(self, method, path, body):
        response = self._http.request(method, path, json=body)
        assert response.status_code in (200, 202, 503), f"{method} {path}: {response.text}"
        return response.is_success

    def _listed(self):
        events, plans = self._http.get("/v1/events"), self._http.get("/v1/plans")
        if not (events.is_success and plans.is_success):
            return None
        names = [x.get("plan_id") or x["event_id"] for x in events.json()["events"]]
        return sorted(names), {x["plan_id"] for x in plans.json()["plans"]}

    def check(self):
        """Every accepted action has taken effect, and none twice."""
        wanted = sorted(self._standing), self._plans
        wait_until(lambda: self._listed() == wanted, lambda: f"{wanted}, not {self._listed()}")


@contextmanager
def operating(url):
    """Gives a function that waits for some more actions, and gives the number so far."""
    stop = threading.Event()
    with (
        httpx.Client(base_url=url, timeout=60, trust_env=False) as http,
        ThreadPoolExecutor(1) as thread,
    ):
        operator = Operator(http)
        working = thread.submit(operator.work, stop)

        def goes_on(count=6):
            wanted = operator.action_count + count
            wait_until(lambda: working.done() or operator.action_count >= wanted, "the operator")
            if working.done():
                working.result()
            return operator.action_count

        try:
            yield goes_on
        finally:
            stop.set()
        working.result()
