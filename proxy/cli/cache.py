"""`warm` and `cache`: work on a site's Redis or disk cache, whether or not the site is running."""

import json
import os
import stat
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import Any
from uuid import UUID, uuid4
lazy import asyncio

import click
lazy from rich.console import Console
lazy from rich.progress import BarColumn, DownloadColumn, Progress, TransferSpeedColumn

from ...cache.errors import StoreError
from ...cache.url import Password, redact
from ..errors import SettingsError, StartError
from ..logs import printable
from ..settings.units import rounded_size
lazy from ...cache.choose_store import store_for
lazy from ...cache.disk.folder import Folder, is_cache_file
lazy from ...cache.store import Checkup, Holding, Peer, Store, space_of
lazy from ...cache.warm import Warmer
lazy from ..settings.load import PASSWORD_KEYS
lazy from ..settings.options import OPTIONS
lazy from ..settings.raw import RawSetting
lazy from ..settings.sources import CONFIG_VARIABLE, from_environment, from_file, from_flags
lazy from ..settings.text import read_secret, renewed_secret
lazy from ..settings.user_cache import user_cache_folder, user_cache_url

type Job = Callable[[Store, Checkup], Awaitable[None]]


CHECK_SECONDS = 10
MAX_CHOICES = 8
_UNNAMED = (
    "No --peer was given, so {} peer(s) with a credential of their own will get no signatures from "
    "this cache, and gain only if they are warmed too. `sendonce cache forget` ends that."
)
_NO_PEERS = (
    "this cache has met no peer yet, and blocks are kept for each peer; link the two sites once, "
    "or give --peer with the UUID that `sendonce cache show` prints at the other site"
)


def _store_options[F: Callable[..., Any]](command: F) -> F:
    for flag, metavar, text in (
        ("--config", "FILE", "The site's TOML file, for its cache settings."),
        ("--cache-password-file", "FILE", "Holds Redis's password; or SENDONCE_CACHE_PASSWORD."),
        ("--cache", "URL", "A Redis or disk cache; or SENDONCE_CACHE. Default: `sendonce ssh`'s."),
    ):
        command = click.option(flag, metavar=metavar, help=text)(command)
    return command


@click.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True,
                type=click.Path(exists=True, path_type=Path))  # fmt: skip
@click.option("--peer", "peers", metavar="UUID", multiple=True,
              help="A peer's UUID or name; repeatable. Default: every peer met.")  # fmt: skip
@_store_options
def warm(paths: tuple[Path, ...], peers: tuple[str, ...], **where: str | None) -> None:
    """Load files and folders into a Redis or disk cache.

    Run it at the receiving site on the old data that it holds. The first transfer of a newer
    version is then a delta. It is smaller still if the sending site is warmed too.
    """

    async def job(store: Store, checkup: Checkup) -> None:
        spaces = await _spaces_to_warm(store, peers)
        if closed := await (warmer := Warmer(store, spaces)).announce(is_named=bool(peers)):
            click.echo(_UNNAMED.format(len(closed)), err=True)
        count, size, skipped = await _load(warmer, paths)
        await warmer.mark(is_named=bool(peers))
        click.echo(f"Loaded {count:,} file(s), {rounded_size(size)}, for {len(spaces)} peer(s).")
        if 0 < checkup.capacity < warmer.stored:
            capacity = rounded_size(checkup.capacity)
            click.echo(f"The cache holds {capacity}, so it kept only the last of that.", err=True)
        if skipped:
            raise StartError(f"{skipped} path(s) could not be read, and were left out")

    _run(where, job)


@click.group()
def cache() -> None:
    """Show or forget what a Redis or disk cache holds."""


@cache.command()
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@_store_options
def show(as_json: bool, **where: str | None) -> None:
    """Show the site's UUID, and what is kept for each peer."""

    async def job(store: Store, checkup: Checkup) -> None:
        holdings = await store.holdings()
        met = {space: Peer(space, "", 0) for space in holdings}
        met |= {peer.space: peer for peer in await store.peers()}
        rows = [(peer, holdings.get(space, Holding(0, 0))) for space, peer in sorted(met.items())]
        if as_json:
            listed = [
                {"uuid": peer.uuid, "identity": peer.identity, "name": peer.name}
                | {"seen": peer.seen, "blocks": held.blocks, "bytes": held.size}
                for peer, held in rows
            ]
            whole = {"uuid": str(checkup.uuid), "size": checkup.size, "capacity": checkup.capacity}
            click.echo(json.dumps(whole | {"peers": listed}, indent=2))
            return
        limit = f" of {rounded_size(checkup.capacity)}" if checkup.capacity else ""
        click.echo(f"Site {checkup.uuid}: {rounded_size(checkup.size)}{limit} used in {store.kind}")
        if not rows:
            click.echo("It has met no peer yet.")
            return
        click.echo(f"\n{'PEER':36}  {'BLOCKS':>10}  {'SIZE':>10}  {'LAST SEEN':16}  NAME")
        for peer, held in rows:
            seen = time.strftime("%Y-%m-%d %H:%M", time.localtime(peer.seen)) if peer.seen else "-"
            name = peer.name + (f" (authenticated as {peer.identity})" if peer.identity else "")
            size = rounded_size(held.size)
            line = f"{peer.uuid:36}  {held.blocks:>10,}  {size:>10}  {seen:16}  {name}"
            click.echo(printable(line).rstrip())

    _run(where, job)


@cache.command()
@click.argument("peer")
@_store_options
def forget(peer: str, **where: str | None) -> None:
    """Delete all that is kept for PEER, a UUID or a name.

    A running site keeps what it has in memory until it restarts.
    """

    async def job(store: Store, checkup: Checkup) -> None:
        met = await store.peers()
        # Blocks can outlast their entry in the list of peers.
        found = _matching(peer, met) or _matching(
            peer, [Peer(space, "", 0) for space in await store.holdings()]
        )
        if not found:
            raise SettingsError(f"this cache has no peer {peer!r}; see `sendonce cache show`")
        for space in found:
            await store.forget(space)
            click.echo(f"Forgot {printable(space)}.")

    _run(where, job, create=False)


def _run(where: dict[str, str | None], job: Job, *, create: bool = True) -> None:
    url, password = _find_store(where)

    async def session() -> None:
        store = store_for(url, password, guest=True)
        try:
            if not (create or await asyncio.wait_for(store.exists(), CHECK_SECONDS)):
                raise SettingsError(f"there is no cache at {redact(url)}; check the URL")
            await store.open()
            checkup = await asyncio.wait_for(store.check(uuid4()), CHECK_SECONDS)
            if checkup.trouble:
                raise StoreError(checkup.trouble)
            if checkup.blank:
                note = f"There was no cache at {redact(url)}, so a new one was made."
                click.echo(printable(note), err=True)
            await job(store, checkup)
        except (StoreError, TimeoutError) as error:
            cause = str(error) or "it does not answer"
            raise StartError(f"cannot use the cache at {redact(url)}: {cause}") from None
        finally:
            await store.close()

    asyncio.run(session())


def _find_store(where: dict[str, str | None]) -> tuple[str, Password]:
    """The URL and password, from the same sources as a site's and in the same order."""
    flags = {name.replace("_", "-"): value for name, value in where.items() if value is not None}
    config = flags.pop("config", None) or os.environ.get(CONFIG_VARIABLE, "").strip()
    sources = [from_flags(flags), from_environment(os.environ)]
    if config:
        sources.append(from_file(Path(config).expanduser()))
    urls = [source["cache"] for source in sources if "cache" in source]
    if not (urls or config) and (folder := user_cache_folder()) and folder.exists():
        urls = [RawSetting(user_cache_url(), "the cache of `sendonce ssh`")]
    if not urls:
        raise SettingsError("name the site's Redis or disk cache, with --cache URL or --config")
    password = file = None
    raw = [(key, source[key]) for source in sources for key in PASSWORD_KEYS if key in source]
    if raw:
        key, value = raw[0]
        file = value.path() if key.endswith("-file") else None
        password = read_secret(file) if file else value.text()
    return OPTIONS["cache"].kind.read(urls[0]), partial(renewed_secret, file, password)


def _as_uuid(word: str) -> str | None:
    try:
        return str(UUID(word))
    except ValueError:
        return None


def _matching(word: str, peers: list[Peer]) -> list[str]:
    word = _as_uuid(word) or word
    return [p.space for p in peers if word and word in (p.uuid, p.space, p.name, p.identity)]


def _one_credential(word: str, peers: list[Peer]) -> list[str]:
    """A peer chooses its own UUID and name, so they must not win it what is meant for another."""
    proved = [it for it in peers if word in (it.identity, f"{it.uuid}@{it.identity}")]
    spaces = _matching(word, peers)
    found = proved or [it for it in peers if it.space in spaces]
    if len({it.identity for it in found}) > 1:
        choices = " or ".join(sorted(f"{it.uuid}@{it.identity}" for it in found)[:MAX_CHOICES])
        raise SettingsError(
            printable(f"--peer: {word!r} fits peers with different credentials; give {choices}")
        )
    return [it.space for it in found]


async def _spaces_to_warm(store: Store, words: tuple[str, ...]) -> list[str]:
    met = await store.peers()
    if not words and not met:
        raise SettingsError(_NO_PEERS)
    spaces = [] if words else [peer.space for peer in met]
    for word in words:
        uuid, _, identity = word.partition("@")
        if word and (found := _one_credential(word, met)):
            spaces += found
        elif _as_uuid(uuid):
            spaces.append(space_of(UUID(uuid), identity))
        else:
            raise SettingsError(f"--peer: {word!r} is neither a UUID nor in `sendonce cache show`")
    if new := set(spaces) - {peer.space for peer in met}:
        await store.meet([Peer(space, "", int(time.time())) for space in new])
    return list(dict.fromkeys(spaces))


async def _load(warmer: Warmer, paths: tuple[Path, ...]) -> tuple[int, int, int]:
    """Returns the files and bytes loaded, and how many paths could not be read."""
    count = size = skipped = total = 0
    console = Console(stderr=True)

    def skip(error: OSError) -> None:
        nonlocal skipped
        skipped += 1
        console.out(printable(f"{error.filename}: {error.strerror}"), highlight=False)

    for path in _files(paths, lambda _: None):
        with suppress(OSError):
            total += path.stat().st_size
    columns = (BarColumn(), DownloadColumn(binary_units=True), TransferSpeedColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("warm", total=total or None)

        def note_read(more: int) -> None:
            nonlocal size
            bar.update(task, completed=(size := size + more))

        for path in _files(paths, skip):
            try:
                with path.open("rb") as file:
                    await warmer.load(file, note_read)
                count += 1
            except OSError as error:
                skip(OSError(error.errno, error.strerror, str(path)))
        await warmer.flush()
    return count, size, skipped


def _files(paths: Iterable[Path], on_error: Callable[[OSError], None]) -> Iterator[Path]:
    """A path that is named may be a pipe or a device. Inside folders, only plain files count."""
    for path in paths:
        if not path.is_dir():
            yield path
            continue
        for folder, folders, names in os.walk(path, onerror=on_error):
            folders.sort()
            # A cache would grow as it was read, and closing its index would drop SQLite's locks.
            if Folder(Path(folder)).is_in_use():
                folders[:], names = ([*filterfalse(is_cache_file, it)] for it in (folders, names))
            for file in (Path(folder, name) for name in sorted(names)):
                try:
                    if stat.S_ISREG(file.lstat().st_mode):
                        yield file
                except OSError as error:
                    on_error(error)
