// Keeps the page current, and carries out what its buttons ask for.

import { Refusal, call, logIn } from "./api.js";
import { byId, count, show } from "./dom.js";
import { drawing, itemRow, memberRow, nameOf } from "./views.js";

/** @import { Item, Library, Member, Peer, Status } from "./api.js" */

const REFRESH_MS = 1000;
/** A search finds the items past this many. */
const MAX_ROWS = 200;
/** Each takes one of the six connections that a browser allows, and updates need the rest. */
const MAX_OPEN = 4;

const search = /** @type {HTMLInputElement} */ (byId("search"));
let open = 0;
let isCutOff = false;

/** @param {unknown} news */
function tell(news) {
  byId("notice").textContent = news instanceof Error ? news.message : `${news}`;
  byId("notice").className = news instanceof Error ? "bad" : "";
}

async function refresh() {
  /** @type {[Status, (Item & {availability: string})[], Library, Member[], Peer[]]} */
  const [status, items, library, members, peers] = await Promise.all([
    call("status"),
    call("ls"),
    call("library"),
    call("members"),
    call("peers"),
  ]);
  byId("node").textContent = `${nameOf(status)} · ${count(status.members, "member")}`;

  const wanted = search.value.trim().toLowerCase();
  const found = items.filter(({ id, name }) => `${id}\n${name}`.toLowerCase().includes(wanted));
  show(
    byId("items"),
    found.slice(0, MAX_ROWS).map((item) => itemRow(item, library)),
  );
  const nothing = items.length
    ? "Nothing matches."
    : "Nobody offers anything yet. `dunlin share FOLDER` does.";
  const more = found.length > MAX_ROWS ? `Search to see the other ${found.length - MAX_ROWS}.` : "";
  byId("no-items").textContent = library.problem ?? (found.length ? more : nothing);

  const records = new Map(peers.map((peer) => [peer.id, peer]));
  members.sort((one, other) => nameOf(one).localeCompare(nameOf(other)));
  show(
    byId("members"),
    members.map((member) => memberRow(member, records.get(member.id), status)),
  );
  show(byId("links"), drawing(status, members));
  byId("links").ariaLabel =
    `${count(status.neighbors.length, "neighbour")}, ${status.tree.length} in the tree`;
}

async function update() {
  try {
    await refresh();
    if (isCutOff) tell("");
    isCutOff = false;
  } catch (error) {
    isCutOff = true;
    tell(error);
  }
}

/** @param {DOMStringMap} button */
async function act({ route, id, hash }) {
  if (!route || (route === "rm" && !confirm(`Delete ${id} from this machine?`))) return;
  if (open >= MAX_OPEN && route !== "cancel")
    return tell("Wait for one of those under way to end.");
  const body = { id, ...(route === "get" && { manifest: hash }) };
  open += 1;
  tell("");
  setTimeout(update, 100);
  try {
    /** @type {{kept?: {path: string, kept_as: string}[]}} */
    const { kept = [] } = await call(route, body).catch((error) => {
      if (!(error instanceof Refusal) || error.needs !== "force") throw error;
      if (!confirm(`${error.message}.\n\nDelete your files for good?`)) throw error;
      return call(route, { ...body, force: true });
    });
    if (kept.length > 0)
      tell(kept.map(({ path, kept_as }) => `Your ${path} is now ${kept_as}.`).join("\n"));
  } catch (error) {
    tell(error);
  }
  open -= 1;
  await update();
}

async function invite() {
  const field = /** @type {HTMLInputElement} */ (byId("ticket"));
  field.value = (await call("invite")).ticket;
  field.hidden = false;
  field.select();
  const isCopied = await navigator.clipboard.writeText(field.value).then(
    () => true,
    () => false,
  );
  tell(
    `${isCopied ? "Copied" : "Copy this"}. Whoever has it can join, with \`dunlin up --join TICKET\`.`,
  );
}

function switchTheme() {
  const now =
    localStorage.getItem("theme") ??
    (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  document.documentElement.style.colorScheme = now === "dark" ? "light" : "dark";
  localStorage.setItem("theme", document.documentElement.style.colorScheme);
}

document.documentElement.style.colorScheme = localStorage.getItem("theme") ?? "";
byId("theme").addEventListener("click", switchTheme);
byId("invite").addEventListener("click", () => invite().catch(tell));
byId("items").addEventListener(
  "click",
  ({ target }) => target instanceof HTMLElement && act(target.dataset),
);
search.addEventListener("input", update);
// Hanging up cancels an operation.
addEventListener("beforeunload", (event) => open > 0 && event.preventDefault());
addEventListener("hashchange", logIn);

await logIn();
for (;;) {
  if (!document.hidden) await update();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
