"""A report as tables for the terminal. Every cell is `Text`, so no name is read as markup."""

from collections.abc import Iterable, Iterator

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from ..logs import printable
from ..settings.units import rounded_size
from .report import ForwardReport, PeerReport, Report, TierReport, Traffic

NOTHING = "-"
Row = Iterable[str | Text]


def render(report: Report, where: str) -> RenderableType:
    return Group(*_parts(report, where))


def _parts(report: Report, where: str) -> Iterator[RenderableType]:
    about = f"{report.role} {report.version}, up {_duration(report.uptime_seconds)}, {where}"
    yield Text("  ").join([_text(report.name, "bold"), _state(report), _text(about, "dim")])
    yield from _savings(report)
    yield _table(
        ["Peer", "Link"], ["Streams", "Plain", "On link", "Ratio"], map(_peer, report.peers)
    )
    yield _table(
        ["Forward", "Target"],
        ["Streams", "Failed", "Plain", "Saved"],
        map(_forward, report.forwards),
    )
    yield _table(["Cache", "Health"], ["Size", "Hits", "Errors"], map(_tier, report.cache))
    for problem in report.problems:
        line = _text(f"{_duration(problem.seconds_ago)} ago, {problem.text}", "red")
        yield Padding(line, (1, 0, 0, 0), expand=False)
    for hint in report.hints:
        yield Padding(_text(hint.text, "yellow"), (1, 0, 0, 0), expand=False)


def _state(report: Report) -> Text:
    if report.draining:
        return Text("draining", "yellow")
    if report.ready:
        return Text("ready", "green")
    return Text("no link" if report.role == "connect" else "not listening", "red")


def _savings(report: Report) -> Iterator[Text]:
    traffic = report.traffic
    if report.ratio is None:
        yield Text("Nothing has crossed yet.")
        return
    crossed = f"{rounded_size(traffic.plain)} crossed as {rounded_size(report.link_bytes)}: "
    yield Text.assemble(crossed, (_ratio(report.ratio), "bold"))
    yield Text(
        f"Saved {rounded_size(traffic.reference)} by references, "
        f"{rounded_size(traffic.delta)} by deltas, "
        f"{rounded_size(traffic.compression)} by compression"
        + (f", {rounded_size(traffic.unpacking)} by unpacking" if traffic.unpacking else "")
    )


def _table(words: list[str], figures: list[str], rows: Iterable[Row]) -> RenderableType:
    table = Table(box=None, pad_edge=False, header_style="bold dim")
    for heading in words:
        table.add_column(heading, overflow="fold")
    for heading in figures:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*(_text(cell) if isinstance(cell, str) else cell for cell in row))
    return Group(Text(), table) if table.rows else Group()


def _peer(peer: PeerReport) -> Row:
    trip = f", {peer.round_trip_seconds * 1000:.1f} ms" if peer.round_trip_seconds else ""
    algorithm = f", {peer.congestion_control}" if peer.congestion_control else ""
    return (
        peer.name,
        _text(f"up{trip}{algorithm}", "green") if peer.links_up else Text("down", "red"),
        str(peer.streams_active),
        rounded_size(peer.traffic.plain),
        rounded_size(peer.link_bytes),
        _ratio(peer.ratio),
    )


def _forward(forward: ForwardReport) -> Row:
    failed = sum(forward.outcomes.values()) - forward.outcomes.get("completed", 0)
    return (
        forward.name,
        forward.target or NOTHING,
        str(forward.streams_active),
        str(failed),
        rounded_size(forward.traffic.plain),
        _percent(_saved(forward.traffic), forward.traffic.plain),
    )


def _tier(tier: TierReport) -> Row:
    return (
        tier.tier,
        Text("ok", "green") if tier.healthy else Text("failing", "red"),
        rounded_size(tier.size) + (f" of {rounded_size(tier.capacity)}" if tier.capacity else ""),
        _percent(tier.hits, tier.hits + tier.misses),
        str(tier.errors),
    )


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _saved(traffic: Traffic) -> int:
    return traffic.reference + traffic.delta + traffic.compression + traffic.unpacking


def _ratio(ratio: float | None) -> str:
    return NOTHING if ratio is None else f"{ratio:,.{0 if ratio >= 100 else 1}f}x"


def _percent(part: int, whole: int) -> str:
    return f"{part / whole:.1%}" if whole else NOTHING


def _duration(seconds: float) -> str:
    for length, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}"
    return f"{seconds:.0f} s"
