// Builds and updates the document. Strings only ever become text nodes.

export const byId = (id) => document.getElementById(id);

const SVG_TAGS = new Set(["svg", "path", "title"]);
const present = (children) =>
  children.flat(Infinity).filter((child) => child !== false && child != null && child !== "");

/** An element: `h("span.faint", {title: "…"}, "text")`. The attributes may be left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  if (children[0]?.constructor === Object) {
    for (const [name, value] of Object.entries(children.shift())) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

/** Give an element new children. It changes only what differs, so a selection of text stays. */
export function show(parent, ...children) {
  const wanted = present(children).map((child) =>
    child instanceof Node ? child : document.createTextNode(child),
  );
  const existing = [...parent.childNodes];
  wanted.forEach((node, index) => (existing[index] ? patch(existing[index], node) : parent.append(node)));
  existing.slice(wanted.length).forEach((node) => node.remove());
}

function patch(old, node) {
  if (old.isEqualNode(node)) return;
  if (old.nodeName !== node.nodeName || !(old instanceof Element)) return old.replaceWith(node);
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) old.setAttribute(name, value);
  show(old, ...node.childNodes);
}

/** A column is `[heading, row => content, classes]`. On a phone each row becomes a card. */
export function table(columns, rows, classOf = () => "") {
  const cell = (row, [heading, content, classes = ""]) =>
    h("td", { class: classes, "data-label": heading }, content(row));
  return h(
    "table",
    h("thead", h("tr", columns.map(([heading, , classes = ""]) => h("th", { class: classes }, heading)))),
    h("tbody", rows.map((row) => h("tr", { class: classOf(row) }, columns.map((c) => cell(row, c))))),
  );
}

const TONES = {
  good: ["up", "online", "good", "ok", "success"],
  warn: ["stale"],
  bad: ["down", "offline", "bad", "failing", "error"],
};

export function badge(state) {
  const tone = Object.keys(TONES).find((each) => TONES[each].includes(state)) ?? "idle";
  return h(`span.badge.${tone}`, state);
}

/** Fill a list of names. The choice stays, even if a reload has removed that name. */
export function offer(select, everything, names) {
  const chosen = select.value;
  const all = !chosen || names.includes(chosen) ? names : [...names, chosen];
  show(select, h("option", { value: "" }, everything), all.map((n) => h("option", { value: n }, n)));
  if (select.value !== chosen) select.value = chosen;
}
