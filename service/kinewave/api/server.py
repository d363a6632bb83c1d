"""Runs the service and its HTTP server in one process, until a signal ends it."""

import asyncio
import logging
import signal
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import uvicorn
from fastapi import FastAPI

from kinewave.api.access import check_exposure
from kinewave.api.app import create_app
from kinewave.api.stopping import ALL_ENDED_AFTER_S, Stoppable
from kinewave.errors import InputError
from kinewave.feeds.records import Record
from kinewave.road.network import Site
from kinewave.stream.backends.restore_mark import refuse_half_restored
from kinewave.stream.errors import Unavailable
from kinewave.stream.logs import start_logging
from kinewave.stream.service import Service
from kinewave.stream.settings import ServiceSettings

log = logging.getLogger("kinewave")

_FIRST_LOOK_S = 2
_FINISH_WITHIN_S = 25  # Kubernetes kills after 30 s. Whatever is cut short is done again.


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The signals are ours: uvicorn would end the process before the last commit."""
        yield


def _listen(settings: ServiceSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0].lower()
        raise InputError(f"cannot listen on {settings.host}:{settings.port}: {cause}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def serve(
    site: Site,
    settings: ServiceSettings,
    past: Sequence[tuple[Record, float]] = (),
    on_ready: Callable[[str], None] = lambda url: None,
    extend: Callable[[FastAPI], None] = lambda app: None,
) -> None:
    """`past` holds records for the embedded service, with the times at which they were received.

    `extend` may add routes.
    """
    check_exposure(settings)
    start_logging(settings)
    with _listen(settings) as listener:
        asyncio.run(_serve(site, settings, listener, past, on_ready, extend))


async def _serve(
    site: Site,
    settings: ServiceSettings,
    listener: socket.socket,
    past: Sequence[tuple[Record, float]],
    on_ready: Callable[[str], None],
    extend: Callable[[FastAPI], None],
) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()

    def on_signal(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # A second Ctrl-C ends it at once.
        loop.call_soon_threadsafe(stop.set)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, on_signal)

    service = Service(site, settings)
    try:
        # Before the first answer, if the store can be reached. `Service.run` waits until it can.
        with suppress(Unavailable, TimeoutError):
            await asyncio.wait_for(refuse_half_restored(service.context.store), _FIRST_LOOK_S)
        if past:
            await service.preload(past)
        extend(routes := create_app(site, settings, service))
        app = Stoppable(routes)
        config = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            server_header=False,
            # Whether a proxy is trusted follows from its own address, which this would hide.
            proxy_headers=not settings.trusted_proxies,
            timeout_graceful_shutdown=ALL_ENDED_AFTER_S,
        )
        server = _Server(config)
        serving = asyncio.create_task(server.serve([listener]))
        working = asyncio.create_task(service.run(stop))
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        url = f"http://{host}:{listener.getsockname()[1]}"
        details = {"role": settings.role, "clock": settings.clock}
        log.info("Serving at %s", url, extra=details | {"regions": len(service.regions.regions)})
        on_ready(url)

        stopping = asyncio.create_task(stop.wait())
        await asyncio.wait([serving, working, stopping], return_when=asyncio.FIRST_COMPLETED)
        stop.set()
        app.stop()
        server.should_exit = True
        done, unfinished = await asyncio.wait([serving, working], timeout=_FINISH_WITHIN_S)
        for task in unfinished:
            task.cancel()
        await asyncio.gather(*unfinished, return_exceptions=True)
        for task in done:
            task.result()
        if unfinished:
            log.warning("Stopped without a last commit; the next start makes up for it")
        else:
            log.info("Stopped")
    finally:
        await service.close()
