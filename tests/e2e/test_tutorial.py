"""The tutorial's commands work as they are written, and print what it shows."""

import re

from tests.rig import free_port, wait_until

from .tutorial import PAGE, Terminal, steps

PORTS = (6390, 7443, 8000, 8080, 9190, 9743, 9744)
# The dedup ratio, as `sendonce status` and Prometheus give it.
RATIO = re.compile(r"(?:crossed as .*: |=> )([\d,.]+)")
# Above this, the ratio depends on a few keepalives more or less.
HIGH_RATIO = 200


def shapes(output):
    """Its lines, less what differs between runs: figures, padding and the kernel's algorithm."""
    output = re.sub(r"(?<= ms), \w+", "", output)
    output = re.sub(r"\d[\d,.]*( ([KM]i)?B| m?s| min)?", "#", output)
    return {" ".join(line.split()) for line in output.splitlines() if line.strip()}


def ratios(output):
    return [float(it.replace(",", "")) for it in RATIO.findall(output)]


def shows(output, expected):
    if not shapes(expected) <= shapes(output):
        return False
    pairs = zip(ratios(output), ratios(expected), strict=True)
    return all(ratio >= min(0.95 * promised, HIGH_RATIO) for ratio, promised in pairs)


def follow(step, terminal):
    def looks_right():
        return terminal.type(step.command) == 0 and shows(terminal.output, step.output)

    if step.only_looks:
        wait_until(looks_right, what=step.output)
        return
    assert terminal.type(step.command) == 0, terminal.output
    # What two sites say as they stop depends on which of them is first.
    if not step.command.startswith("kill"):
        wait_until(lambda: shows(terminal.output, step.output), what=step.output)


def test_the_tutorial_works_as_written_but_for_its_port_numbers(tmp_path):
    free = {str(port): str(free_port()) for port in PORTS}
    page = re.sub(r"\b\d{4}\b", lambda it: free.get(it[0], it[0]), PAGE.read_text())
    assert len(steps(page)) == page.count("\n$ ") > 0
    with Terminal(tmp_path) as terminal:
        for step in steps(page):
            follow(step, terminal)
