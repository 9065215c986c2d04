"""One thread for handshakes and signing, so that a crowd of them cannot hold up the event loop.

Callers bound its queue, by how many handshakes they let begin.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_thread = ThreadPoolExecutor(1, "tls")


async def run[T](work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(_thread, work)
