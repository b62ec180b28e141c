export const byId = (id) => document.getElementById(id);

/** The only way that this page makes markup. Strings become text nodes, so no name can be taken for HTML. */
export function element(tag, { style = {}, ...attributes } = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) if (value) node.setAttribute(name, value);
  for (const [name, value] of Object.entries(style)) node.style.setProperty(name, value);
  node.append(...children.flat().filter(Boolean));
  return node;
}

/** Leaves alone what has not changed, and what the reader is selecting. */
export function fill(id, ...children) {
  const target = byId(id);
  const selection = getSelection();
  if (!selection.isCollapsed && target.contains(selection.anchorNode)) return;
  const next = target.cloneNode();
  next.append(...children.flat().filter(Boolean));
  if (!next.isEqualNode(target)) target.replaceChildren(...next.childNodes);
}

export const empty = (text) => element("p", { class: "empty" }, text);
export const code = (text) => element("code", { title: text }, text);
export const pill = (text, tone) => element("span", { class: `pill ${tone}` }, text);

/** A column is its title, what to show of a row, and a class. */
export function table(rows, columns, whenEmpty) {
  if (rows.length === 0) return empty(whenEmpty);
  const heads = columns.map(([title, , kind]) => element("th", { class: kind, scope: "col" }, title));
  const cells = (row) => columns.map(([, show, kind]) => element("td", { class: kind }, show(row)));
  const body = rows.map((row) => element("tr", {}, cells(row)));
  return element(
    "table",
    { class: "rows" },
    element("thead", {}, element("tr", {}, heads)),
    element("tbody", {}, body),
  );
}
