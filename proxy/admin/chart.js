// Plain against link bytes per second, drawn as SVG at the element's own size.

import { rate } from "./units.js";

const MARGIN = { top: 8, right: 2, bottom: 22, left: 70 };
const SPANS = [30, 60, 120, 300];
const LOWEST_CEILING = 4096; // Keeps keepalives from looking like traffic.
const GRID_LINES = 4;

/** Turn the running totals of /history into rates, each with its age in seconds. */
export function toRates(samples) {
  return samples.slice(1).map(([seconds, plain, link], index) => {
    const [before, plainBefore, linkBefore] = samples[index];
    return {
      age: samples.at(-1)[0] - seconds,
      plain: (plain - plainBefore) / (seconds - before),
      link: (link - linkBefore) / (seconds - before),
    };
  });
}

export function drawChart(svg, rates) {
  const { width, height } = svg.getBoundingClientRect();
  const span = SPANS.find((seconds) => seconds >= (rates[0]?.age ?? 0)) ?? SPANS.at(-1);
  const shown = rates.filter(({ age }) => age <= span);
  const peak = Math.max(LOWEST_CEILING, ...shown.flatMap(({ plain, link }) => [plain, link]));
  const ceiling = roundUp(peak);
  const x = (age) => width - MARGIN.right - (age / span) * (width - MARGIN.left - MARGIN.right);
  const y = (bytes) => MARGIN.top + (1 - bytes / ceiling) * (height - MARGIN.top - MARGIN.bottom);

  const parts = [];
  for (let line = 0; line <= GRID_LINES; line++) {
    const bytes = (ceiling * line) / GRID_LINES;
    parts.push(
      shape("line", { x1: x(span), x2: x(0), y1: y(bytes), y2: y(bytes) }),
      label(line ? rate(bytes) : "0", MARGIN.left - 8, y(bytes) + 4, "end"),
    );
  }
  parts.push(
    label(ago(span), x(span), height - 3, "start"),
    label(ago(span / 2), x(span / 2), height - 3, "middle"),
    label("now", x(0), height - 3, "end"),
  );
  for (const series of shown.length ? ["plain", "link"] : []) {
    const points = shown.map((point) => `${x(point.age)},${y(point[series])}`).join(" ");
    const closed = `${x(shown[0].age)},${y(0)} ${points} ${x(0)},${y(0)}`;
    parts.push(
      shape("polygon", { class: `area ${series}`, points: closed }),
      shape("polyline", { class: `curve ${series}`, points }),
    );
  }
  svg.replaceChildren(...parts);
}

/** The next 2^n or 1.5 × 2^n, whose quarters are round in binary units. */
function roundUp(bytes) {
  const power = 2 ** Math.ceil(Math.log2(bytes));
  return bytes <= 0.75 * power ? 0.75 * power : power;
}

function ago(seconds) {
  return seconds < 60 ? `${seconds} s ago` : `${seconds / 60} min ago`;
}

function label(text, x, y, anchor) {
  const element = shape("text", { x, y, "text-anchor": anchor });
  element.textContent = text;
  return element;
}

function shape(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}
