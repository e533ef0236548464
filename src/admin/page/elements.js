// Builds the page's elements. Strings only ever become text nodes, never markup.

/**
 * @typedef {Node | string | null | undefined | false} Child
 * @typedef {"good" | "wary" | "bad"} Tone
 */

/** @type {(tag: string, style: string, ...children: Child[]) => HTMLElement} */
export function element(tag, style, ...children) {
  const made = document.createElement(tag);
  if (style) made.className = style;
  made.append(...children.filter(Boolean));
  return made;
}

/** @type {(text: string) => HTMLElement} */
export const code = (text) => element("code", "", text);
/** @type {(...text: Child[]) => HTMLElement} */
export const faint = (...text) => element("span", "faint", ...text);
/** @type {(tone: Tone, text: string) => HTMLElement} */
export const state = (tone, text) => element("span", `state ${tone}`, text);
/** @type {(value: ?number, unit?: string) => string} */
export const number = (value, unit = "") => (value === null ? "–" : value.toLocaleString("en") + unit);

/** Sets what stands between backticks as code. @type {(text: string) => Child[]} */
export const prose = (text) => text.split("`").map((part, at) => (at % 2 ? code(part) : part));

/** @type {(headings: string[], rows: Child[][]) => HTMLElement} */
export function table(headings, rows) {
  /** @type {(tag: string, cells: Child[]) => HTMLElement} */
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  const body = rows.map((cells) => row("td", cells));
  return element("div", "scroll", element("table", "", row("th", headings), ...body));
}
