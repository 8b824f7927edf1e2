// Fetches a live page again every few seconds and copies over what has changed. Every page works without it.
"use strict";

const TIMEOUT_MS = 8000;
let busy = false;
const touchedForms = new Set();

function formsInUse() {
  return [...touchedForms, document.activeElement?.closest("form")].filter(Boolean);
}

// In place, so that focus, a selection and an opened bill all survive.
function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  // A form in use is left alone, and so is anything around it whose parts no longer line up.
  const linesUp = old.nodeName === fresh.nodeName && old.id === fresh.id && old.childNodes.length === fresh.childNodes.length;
  if (formsInUse().some((form) => form === old || (old.contains(form) && !linesUp))) return;
  if (old.nodeType !== Node.ELEMENT_NODE || old.nodeName !== fresh.nodeName) {
    old.replaceWith(fresh);
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const olds = [...old.childNodes];
  const freshes = [...fresh.childNodes];
  freshes.forEach((node, place) => (olds[place] ? patch(olds[place], node) : old.append(node)));
  olds.slice(freshes.length).forEach((node) => node.remove());
}

async function refresh() {
  if (busy || document.hidden) return;
  busy = true;
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), TIMEOUT_MS);
  try {
    // Not location.href: fetch refuses an address that holds a password.
    const address = location.origin + location.pathname + location.search;
    const response = await fetch(address, { signal: abort.signal, headers: { Accept: "text/html" } });
    if (response.redirected && !formsInUse().length) location.reload(); // The login has ended.
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html").getElementById("page");
    if (!response.ok || !fresh) throw new Error(response.statusText);
    patch(document.getElementById("page"), fresh);
    document.body.classList.remove("lost");
  } catch {
    document.body.classList.add("lost");
  } finally {
    clearTimeout(timer);
    busy = false;
  }
}

// Refuses a file that is too large before any of it is sent.
function checkSize({ target }) {
  const limit = target.form?.dataset.maxMb;
  if (!limit || !target.files) return;
  const bytes = [...target.files].reduce((sum, file) => sum + file.size, 0);
  target.setCustomValidity(bytes > limit * 2 ** 20 ? `That file is too large. The limit is ${limit} MB.` : "");
  if (bytes) target.reportValidity();
}

document.addEventListener("change", checkSize);
document.addEventListener("input", ({ target }) => touchedForms.add(target.form));
if (document.body.dataset.refreshSeconds) {
  setInterval(refresh, document.body.dataset.refreshSeconds * 1000);
  document.addEventListener("visibilitychange", refresh);
}
