// Fetches the page again every few seconds and copies over what has changed.
"use strict";

const PATIENCE_MS = 8000;
let busy = false;

// In place, so that focus, a selection and an opened bill all survive.
function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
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
  const timer = setTimeout(() => abort.abort(), PATIENCE_MS);
  try {
    // Not location.href: fetch refuses an address that holds a password.
    const response = await fetch(location.origin + location.pathname + location.search, { signal: abort.signal });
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

setInterval(refresh, document.body.dataset.refreshSeconds * 1000);
document.addEventListener("visibilitychange", refresh);
