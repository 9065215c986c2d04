"""The near half's part once a far half has answered: stdin goes out, and stdout comes in."""

import asyncio
from typing import Any

from ..errors import LinkError
from ..link.pipes import Pipes
from .bootstrap import FarRequest
from .descriptors import Inlet, Outlet
from .half import Half, first_of, half_settings
from .process import FAILED, STDIN, STDOUT, RunError, at_exit
from .progress import Progress
from .relay import PARTING_TIMEOUT, Ssh


def carry(ssh: Ssh, identity: str, request: FarRequest, settings: dict[str, Any]) -> int:
    """Returns ssh's exit status, which is the command's, unless some of the output is missing."""
    cache = "none" if settings.get("no-cache") else settings.get("cache", "")
    loop = asyncio.new_event_loop()
    pipes = Pipes(loop, ssh.output, ssh.input, identity, dialled=False)
    inlet, outlet = Inlet(loop, STDIN), Outlet(loop, STDOUT)
    half = Half(half_settings(request._replace(cache=cache)), pipes, inlet, outlet)
    progress = Progress(half, request)
    for step in (inlet.release, outlet.release, progress.clear):
        at_exit(step)
    try:
        loop.run_until_complete(_run(half, progress, bool(request.verbose)))
    except LinkError as error:
        progress.clear()
        ssh.end(PARTING_TIMEOUT)
        raise RunError(f"the run on {identity} has failed: {error}") from None
    progress.clear()
    inlet.release()
    status = ssh.process.wait()
    if request.verbose and status in range(FAILED):
        progress.sum_up()
    return status


async def _run(half: Half, progress: Progress, verbose: bool) -> None:
    inlet, outlet = half.inlet, half.outlet
    # As ssh does, so that a writer hears when the command has stopped reading, and the reverse.
    inlet.finished.add_done_callback(lambda _: inlet.release())
    outlet.finished.add_done_callback(lambda _: outlet.release())
    async with half.linked(verbose):
        progress.start()
        await first_of(half.link, inlet.failed, outlet.failed)
        if inlet.failed.done():
            raise LinkError(f"cannot read the input: {inlet.failed.result()}")
        if outlet.is_joined:
            await first_of(outlet.finished, outlet.failed)  # What has arrived is still delivered.
        if outlet.failed.done():
            raise LinkError(f"cannot write the output: {outlet.failed.result()}")
        if not (outlet.is_whole or outlet.reader_has_left):
            raise LinkError(half.link.result())
