"""The README's bar chart, as SVG."""

# Mid tones on no background read on both white and near-black. A media query would follow the
# system's theme in some browsers, which need not be the page's.
TEXT, ACCENT = "#737d89", "#2f81f7"
SERIES = {"sendonce": ACCENT, "rsync -z": "#8b949e", "WANProxy": "#d4a05a"}
CAPTIONS = {
    "source": ("Source tree", "Django 5.1.1 → 5.1.2"),
    "binary": ("Compiled code", "NumPy 2.1.1 → 2.1.2"),
    "bundle": ("JavaScript bundle", "TypeScript 5.5.4 → 5.6.2"),
    "zip": ("Zip archive", "Django's wheel, the same step"),
    "database": ("SQLite database", "1% of rows changed"),
    "edits": ("Random bytes", "100 small edits in 64 MiB"),
}
TITLE = "Bytes on the link to send the next version"
FONTS = "-apple-system, 'Segoe UI', 'Noto Sans', Helvetica, Arial, sans-serif"

WIDTH, TOP = 720, 46
BARS_LEFT, LONGEST_BAR = 190, 465
BAR_HEIGHT, BAR_STEP, GROUP_STEP = 10, 14, 56


def draw(workloads):
    """`workloads` maps each name to its bytes for each of SERIES."""
    scale = LONGEST_BAR / max(map(max, workloads.values()))
    height = TOP + GROUP_STEP * len(workloads) - 6
    shapes = [_text(0, 20, TITLE, 15, bold=True), *_legend()]
    for at, (name, sizes) in enumerate(workloads.items()):
        shapes += _group(TOP + at * GROUP_STEP, name, sizes, scale)
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}"'
        f' viewBox="0 0 {WIDTH} {height}" font-family="{FONTS}" role="img">'
    )
    return "\n".join([opening, f"<title>{TITLE}</title>", *shapes, "</svg>\n"])


def _legend():
    for at, (name, colour) in enumerate(SERIES.items()):
        left = WIDTH - 92 * (len(SERIES) - at)
        yield _bar(left, 11, BAR_HEIGHT, colour)
        yield _text(left + 16, 20, name, 12)


def _group(top, name, sizes, scale):
    heading, detail = CAPTIONS[name]
    yield _text(0, top + 16, heading, 13, bold=True)
    yield _text(0, top + 32, detail, 11.5)
    for at, (size, colour) in enumerate(zip(sizes, SERIES.values(), strict=True)):
        y, length, ours = top + at * BAR_STEP, size * scale, colour == ACCENT
        label = f"{size / 1000:,.0f} kB"
        yield _bar(BARS_LEFT, y, length, colour)
        yield _text(BARS_LEFT + length + 6, y + 9, label, 11.5, ACCENT if ours else TEXT, ours)


def _bar(x, y, length, colour):
    size = f'width="{length:.1f}" height="{BAR_HEIGHT}"'
    return f'<rect x="{x}" y="{y}" {size} rx="2" fill="{colour}"/>'


def _text(x, y, words, size, colour=TEXT, bold=False):
    weight = ' font-weight="600"' if bold else ""
    return f'<text x="{x:.0f}" y="{y}" font-size="{size}" fill="{colour}"{weight}>{words}</text>'
