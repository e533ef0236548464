// Charts of a group's traffic and latency, from /traffic.

import { element, faint, number } from "./elements.js";

/**
 * @typedef {{commands_per_second: number, errors_per_second: number, p50_micros: ?number,
 *   p99_micros: ?number}} Sample
 * @typedef {{label: string, style: string, values: (?number)[]}} Series
 * @typedef {{top: string, bottom: string, height: (value: number) => number}} Scale
 */

/** The proxy keeps this many samples, five seconds apart. */
const SLOTS = 60;

/** @type {(tag: string, attributes: Record<string, string>) => SVGElement} */
function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

/** A step for each sample, the newest at the right. @type {(series: Series, scale: Scale) => SVGElement} */
function line({ style, values }, scale) {
  const steps = values.map((value, at) => {
    if (value === null) return "";
    const [x, y] = [SLOTS - values.length + at, (100 * (1 - scale.height(value))).toFixed(1)];
    return `${(values[at - 1] ?? null) === null ? "M" : "L"}${x} ${y}h1`;
  });
  return shape("path", { class: style, d: steps.join("") });
}

/** @type {(title: string, all: Series[], scale: Scale, format: (value: ?number) => string) => HTMLElement} */
function chart(title, all, scale, format) {
  const plot = shape("svg", { viewBox: `0 0 ${SLOTS} 100`, preserveAspectRatio: "none", role: "img", "aria-label": title });
  plot.append(...all.toReversed().map((series) => line(series, scale)));
  const keys = all.map(({ label, style, values }) =>
    element("span", `key ${style}`, faint(`${label} `), element("b", "", format(values.at(-1) ?? null))),
  );
  return element(
    "figure",
    "",
    element("figcaption", "", faint(title), ...keys),
    element("div", "axis up", faint(scale.top), faint(scale.bottom)),
    plot,
    element("div", "axis along", faint("5 min ago"), faint("now")),
  );
}

/** @type {(micros: ?number) => string} */
function duration(micros) {
  if (micros === null) return "–";
  if (micros < 1e3) return `${micros} µs`;
  return micros < 1e6 ? `${micros / 1e3} ms` : `${micros / 1e6} s`;
}

/** From 0 to the next 1, 2 or 5 times a power of ten. @type {(highest: number) => Scale} */
function linear(highest) {
  const power = 10 ** Math.floor(Math.log10(Math.max(highest, 1)));
  const top = power * [1, 2, 5, 10].find((factor) => factor * power >= highest);
  return { top: number(top), bottom: "0", height: (value) => value / top };
}

/** A failover is ten thousand times as slow as a request. @type {(highest: number) => Scale} */
function logarithmic(highest) {
  const [low, high] = [1, Math.max(3, Math.ceil(Math.log10(highest)))];
  const height = (/** @type {number} */ value) => (Math.log10(value) - low) / (high - low);
  return { top: duration(10 ** high), bottom: duration(10 ** low), height };
}

/** @type {(samples: Sample[]) => HTMLElement} */
export function charts(samples) {
  /** @type {(label: string, style: string, field: keyof Sample) => Series} */
  const series = (label, style, field) => ({ label, style, values: samples.map((sample) => sample[field]) });
  /** @type {(all: Series[]) => number} */
  const highest = (all) => Math.max(0, ...all.flatMap(({ values }) => values));
  const rates = [series("commands", "first", "commands_per_second"), series("errors", "alarm", "errors_per_second")];
  const times = [series("p50 ≤", "first", "p50_micros"), series("p99 ≤", "second", "p99_micros")];
  return element(
    "div",
    "charts",
    chart("Per second", rates, linear(highest(rates)), (rate) => number(rate >= 100 ? Math.round(rate) : rate)),
    chart("Latency", times, logarithmic(highest(times)), duration),
  );
}
