// What the pages are drawn with. All text goes in as text nodes, never as markup.

export function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat());
  return node;
}
export const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);

export const number = (value, digits = 0) =>
  value === null ? "n/a" : value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
export function duration(seconds) {
  if (seconds < 120) return `${number(seconds)} s`;
  if (seconds < 7200) return `${number(seconds / 60)} min`;
  return seconds < 172800 ? `${number(seconds / 3600, 1)} hours` : `${number(seconds / 86400, 1)} days`;
}
export const note = (text) => html("small", {}, text);
export const stat = (label, value, gloss) =>
  html("div", { class: "stat" }, html("dt", {}, label), html("dd", {}, html("b", {}, value), gloss ? note(gloss) : []));

// A column is a heading, a CSS class, and a function from a row to the cell's content.
export function table(rows, ...columns) {
  if (!rows.length) return note("None yet.");
  const head = columns.map(([title, kind]) => html("th", { class: kind }, title));
  const body = rows.map((row, at) =>
    html("tr", {}, columns.map(([, kind, cell]) => html("td", { class: kind }, cell(row, at)))));
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, body));
}
