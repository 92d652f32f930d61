// Puts things into the page. Ids and sensor names come from records: they go in only as text.

export const $ = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

/** Leaves a node alone if it already says this, so that a selection in it survives. */
export function write(node, text, className = node.className) {
  if (node.textContent !== text) node.textContent = text;
  node.className = className;
}

/** A live list. A node stays with its item for good, and nothing moves from under the pointer or the focus. */
export class SteadyList {
  #nodes = new Map();
  #items = [];
  #held = false;

  /** `make()` gives an empty node, and `fill(node, item)` writes an item, which has a `key`, into it. */
  constructor(parent, make, fill) {
    Object.assign(this, { parent, make, fill });
    parent.addEventListener("pointerenter", () => (this.#held = true));
    parent.addEventListener("pointerleave", (event) => {
      this.#held = false;
      // A finger leaves before its click arrives.
      if (event.pointerType === "mouse") this.show(this.#items);
    });
  }

  /** With `afresh`, the reader has asked for other items, so the old ones go even from under the pointer. */
  show(items, afresh = false) {
    this.#items = items;
    const held = this.#held && !afresh;
    const keys = new Set(items.map((item) => item.key));
    for (const [key, node] of this.#nodes) {
      node.classList.toggle("gone", !keys.has(key));
      if (keys.has(key) || held || (!afresh && node.contains(document.activeElement))) continue;
      node.remove();
      this.#nodes.delete(key);
    }
    for (const item of items) {
      if (!this.#nodes.has(item.key)) this.#nodes.set(item.key, this.parent.appendChild(this.make()));
      this.fill(this.#nodes.get(item.key), item);
    }
    if (!held) this.#order([...keys].map((key) => this.#nodes.get(key)));
  }

  /** Moving a node would take the focus from it, so the others move around that one. */
  #order(nodes) {
    let next = null;
    for (const node of nodes.reverse()) {
      if (node.nextSibling !== next && !node.contains(document.activeElement)) this.parent.insertBefore(node, next);
      next = node;
    }
  }
}
