// Sends each edit of a form to the server, and patches the server's HTML into the page.
"use strict";

// By form: the edits that the server has not yet answered.
const waiting = {};
let count = 0;
let unsaved = false;

function describe(element) {
  const { field, cell, axis, action } = element.dataset;
  const ticked = element.type === "checkbox";
  return {
    field, cell, axis, action,
    variant: element.closest("[data-variant]")?.dataset.variant,
    value: ticked ? String(element.checked) : element.value,
    on: element.checked,
  };
}

function send(elements, edit = describe) {
  const form = elements[0].closest("[data-form]").dataset.form;
  for (const element of elements) {
    (waiting[form] ??= []).push({ number: ++count, ...edit(element) });
    element.typing = false;
    unsaved ||= form === "viability" && "field" in element.dataset;
  }
  Shiny.setInputValue(form, waiting[form], { priority: "event" });
}

function act(element) {
  if (element.dataset.input) {
    Shiny.setInputValue(element.dataset.input, element.value, { priority: "event" });
    if (element.matches("select")) element.value = "";
  } else {
    send([element]);
  }
}

const CONTROL = ":is([data-field], [data-action], [data-input])";

document.addEventListener("change", ({ target }) => target.matches(CONTROL) && act(target));

// A file past the limit is not sent at all. This runs before Shiny's own handler.
document.addEventListener("change", (event) => {
  const { target } = event;
  const most = target.closest("[data-most]")?.dataset.most;
  const large = most && [...target.files].find((file) => file.size > most);
  if (!large) return;
  event.stopImmediatePropagation();
  send([target], () => ({ action: "oversize", value: large.name }));
  target.value = "";
}, true);

document.addEventListener("click", ({ target }) => {
  const button = target.closest(`button${CONTROL}`);
  if (button) act(button);
  if (target.closest("#scenario")) unsaved = false;
});

document.addEventListener("input", ({ target }) => {
  if (!target.matches(CONTROL)) return;
  target.typing = true;
  if (target.type === "range") target.nextElementSibling.value = target.value;
});

// Text that was typed and then put back sends no change.
document.addEventListener("focusout", ({ target }) => (target.typing = false));

function boxAt(box, down, across) {
  const cell = box.closest("td");
  const row = cell.closest("table").rows[cell.parentElement.rowIndex + down];
  return row?.cells[cell.cellIndex + across]?.querySelector("input");
}

document.addEventListener("keydown", (event) => {
  const down = { Enter: 1, ArrowDown: 1, ArrowUp: -1 }[event.key];
  const next = down && event.target.matches(".sheet input") && boxAt(event.target, down, 0);
  if (next) {
    event.preventDefault();
    next.focus();
    next.select();
  }
});

// A block of cells from a spreadsheet goes in whole, or not at all.
document.addEventListener("paste", (event) => {
  const text = event.clipboardData.getData("text").replace(/[\r\n]+$/, "");
  if (!event.target.matches(".sheet input") || !/[\t\n]/.test(text)) return;
  event.preventDefault();
  const cells = text.split(/\r?\n/).flatMap((line, down) =>
    line.split("\t").map((value, across) => [boxAt(event.target, down, across), value]));
  if (cells.some(([box]) => !box)) {
    alert("Nothing was pasted: from this cell, the block would run past the edge of the table.");
    return;
  }
  for (const [box, value] of cells) box.value = value;
  send(cells.map(([box]) => box));
});

// The report is as tall as its content, so that the page has one scroll bar.
document.addEventListener("load", ({ target }) => {
  if (!target.matches?.("iframe")) return;
  const { body } = target.contentDocument;
  new ResizeObserver(() => (target.style.height = `${body.offsetHeight + 20}px`)).observe(body);
  target.parentElement.scrollIntoView({ behavior: "smooth" });
}, true);

window.addEventListener("beforeunload", (event) => unsaved && event.preventDefault());

// Nodes are kept where they can be, so that the focus, a drag and half-typed text all survive.
function identity(node) {
  const { id, field, cell, axis, action } = node.dataset ?? {};
  return [node.nodeName, node.type, id, field, cell, axis, action].join();
}

function patch(old, fresh) {
  const spare = [...old.children];
  const pairs = [...fresh.childNodes].map((node) => {
    const index = spare.findIndex((candidate) => identity(candidate) === identity(node));
    return [index < 0 ? null : spare.splice(index, 1)[0], node];
  });
  const kept = new Set(pairs.map(([match]) => match));
  for (const node of [...old.childNodes]) if (!kept.has(node)) node.remove();
  pairs.forEach(([match, node], index) => {
    const child = match ?? node;
    if (old.childNodes[index] !== child) old.insertBefore(child, old.childNodes[index] ?? null);
    if (match) update(match, node);
  });
}

function update(old, fresh) {
  const { value, checked } = fresh;
  const typed = old.typing && old === document.activeElement ? old.value : null;
  for (const { name } of [...old.attributes]) {
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patch(old, fresh);
  if (old.type === "checkbox") old.checked = checked;
  else if (old.matches("input, select, textarea") && old.value !== (typed ?? value)) {
    old.value = typed ?? value;
  }
}

Shiny.addCustomMessageHandler("diffpop", ({ form, seen, places }) => {
  waiting[form] = (waiting[form] ?? []).filter((edit) => edit.number > seen);
  for (const [id, html] of Object.entries(places)) {
    const fresh = document.createElement("template");
    fresh.innerHTML = html;
    // A form drawn before the last edit would undo it, and a newer one is on its way.
    if (waiting[form].length && fresh.content.querySelector(CONTROL)) continue;
    patch(document.getElementById(id), fresh.content);
  }
});
