// The server holds all state, and draws every page. This script sends it each change, and keeps the page current.

const BUSY_MS = 100;
const SLOW_MS = 700;
const IDLE_MS = 2500;

// Changes that wait to be sent, by field, so that a slider sends only where it has got to.
const waiting = new Map();
// Counts the user's changes. A page that was asked for before the latest is out of date, and is not shown.
let changes = 0;
let sending = false;
let shown = "";
let timer;

function change(name, request) {
  changes += 1;
  document.body.classList.add("busy");
  waiting.delete(name);
  waiting.set(name, request);
  send();
}

function post(name, value) {
  const body = JSON.stringify({ name, value });
  change(name, { url: location.pathname, method: "POST", headers: { "Content-Type": "application/json" }, body });
}

async function send() {
  if (sending) return;
  sending = true;
  for (const [name, request] of waiting) {
    waiting.delete(name);
    await load(request);
  }
  sending = false;
}

async function load(request = { url: location.pathname }) {
  clearTimeout(timer);
  const asked = changes;
  try {
    const response = await fetch(request.url, request);
    const text = await response.text();
    if (response.redirected) return location.assign(response.url);
    if (!response.ok) notify(text);
    else if (request.method) notify("");
    if (response.ok && asked === changes && waiting.size === 0 && (request.method || !sending)) show(text);
    document.documentElement.classList.remove("offline");
  } catch {
    document.documentElement.classList.add("offline");
    if (request.method) notify("The last change was not saved. Start hivctl app again, and repeat it.");
  }
  clearTimeout(timer);
  timer = setTimeout(load, document.body.matches(".busy") ? BUSY_MS : "polling" in document.body.dataset ? SLOW_MS : IDLE_MS);
}

function notify(text) {
  const notice = document.getElementById("notice");
  notice.textContent = text;
  notice.hidden = !text;
}

function show(text) {
  if (text === shown && !document.body.classList.contains("busy")) return;
  shown = text;
  update(document.body, new DOMParser().parseFromString(text, "text/html").body);
}

// Make `old` like `fresh` in place, so that focus, scrolling and what is being typed are kept.
function update(old, fresh) {
  if (old.nodeName !== fresh.nodeName || old.id !== fresh.id) return old.replaceWith(fresh);
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if ("keep" in old.dataset) return;
  const typed = old.dataset.typing && old.value;
  for (const { name } of [...old.attributes]) {
    if (!fresh.hasAttribute(name) && !["open", "data-typing"].includes(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  if (old.nodeName === "INPUT" && old.type !== "file") {
    const value = typed ?? fresh.getAttribute("value") ?? "";
    if (old.value !== value) old.value = value;
    old.checked = fresh.hasAttribute("checked");
  }
  const children = [...fresh.childNodes];
  while (old.childNodes.length > children.length) old.lastChild.remove();
  children.forEach((child, k) => (old.childNodes[k] ? update(old.childNodes[k], child) : old.append(child)));
}

document.addEventListener("input", ({ target }) => {
  target.dataset.typing = "yes";
  if (target.type === "range") post(target.name, target.value);
});

document.addEventListener("change", ({ target }) => {
  if (target.form) return;
  delete target.dataset.typing;
  if (target.type === "file") {
    for (const file of target.files) {
      const query = new URLSearchParams({ kind: target.name, name: file.name });
      change(`${query}`, { url: `${location.pathname}?${query}`, method: "PUT", body: file });
    }
    target.value = "";
  } else if (target.type !== "range") {
    post(target.name, target.type === "checkbox" ? (target.checked ? "yes" : "") : target.value);
  }
});

document.addEventListener("click", ({ target }) => {
  const button = target.closest("button[name]");
  if (button && (!button.dataset.confirm || confirm(button.dataset.confirm))) post(button.name, button.value);
});

// A form has one field, which is sent when the form is.
document.addEventListener("submit", (event) => {
  event.preventDefault();
  const [field] = event.target.elements;
  delete field.dataset.typing;
  post(field.name, field.value);
});

// A report in a frame takes the height of its content, so that the page has one scroll bar.
function fit(frame) {
  const page = frame.contentDocument?.body;
  if (page) new ResizeObserver(() => (frame.style.height = `${page.offsetHeight + 4}px`)).observe(page);
}
document.addEventListener("load", ({ target }) => target.nodeName === "IFRAME" && fit(target), true);
document.querySelectorAll("iframe").forEach(fit);

if (!document.getElementById("refusal")) timer = setTimeout(load, BUSY_MS);
