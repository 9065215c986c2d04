"""A site as a process: start-up, signals and the way down."""

import asyncio
import logging
import os
import resource
import signal
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import uvloop

from . import logs
from .errors import SettingsError, StartError
from .settings.model import Settings
from .settings.options import OPTIONS, needs_restart
from .site import Site
from .tuning import tune_allocator, tune_collector

log = logging.getLogger(__name__)

MAX_FILES = 1 << 20


def run(settings: Settings, reload: Callable[[], Settings]) -> None:
    _raise_file_limit()
    tune_allocator()
    uvloop.run(_main(settings, reload))


async def _main(settings: Settings, reload: Callable[[], Settings]) -> None:
    site, stopping = Site(settings), asyncio.Event()

    def on_stop() -> None:
        if stopping.is_set():
            log.warning("stopping at once")
            logs.queue.flush(0.1)
            # The kernel resets every open stream, and the peer sees its link drop.
            os._exit(1)
        stopping.set()

    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, on_stop)
    loop.add_signal_handler(signal.SIGINT, on_stop)
    loop.add_signal_handler(signal.SIGHUP, _reload, site, reload)
    try:
        await site.start()
        tune_collector()
        await stopping.wait()
        timeout = site.settings.drain_timeout
        log.info("draining for up to %g s; a second signal stops at once", timeout)
        with suppress(TimeoutError):
            await asyncio.wait_for(site.drain(), timeout or 1e-3)
    finally:
        await site.stop()


def _reload(site: Site, reload: Callable[[], Settings]) -> None:
    if site.draining:
        return
    try:
        old, new = site.settings, reload()
        fixed = needs_restart(old, new)
        kept = {it.field: getattr(old, it.field) for it in OPTIONS.values() if it.restart}
        site.apply(replace(new, **kept))
    except (SettingsError, StartError) as error:
        log.error("the old settings stay in force: %s", error)
        return
    if fixed:
        log.warning("these change only at a restart: %s", ", ".join(fixed))
    log.info("settings reloaded")


def _raise_file_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MAX_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_FILES)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
