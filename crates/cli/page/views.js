// What the page shows of the library, the members and the links.

import { count, make, size } from "./dom.js";

/** @import { Download, Item, Library, Member, Peer, Status } from "./api.js" */

/** @type {Record<string, string>} */
const LABELS = {
  get: "Get",
  install: "Install",
  uninstall: "Uninstall",
  rm: "Remove",
  cancel: "Cancel",
};

/**
 * @param {Item & {availability: string}} item
 * @param {Library} library
 */
export function itemRow(item, library) {
  const download = library.downloads.find(
    ({ id }) => id === item.id && item.availability === "downloading",
  );
  const operation = library.operations.find(({ id }) => id === item.id);
  const here = operation
    ? `${operation.kind} under way`
    : item.installed
      ? "installed"
      : item.downloaded && "downloaded";
  const facts = [
    item.version && `version ${item.version}`,
    size(item.size),
    count(item.sources, "source"),
    here,
  ];
  const buttons = actions(item, Boolean(operation)).map((route) => {
    const data = { "data-route": route, "data-id": item.id, "data-hash": item.manifest_hash ?? "" };
    return make(
      "button",
      { ...data, "aria-label": `${LABELS[route]} ${item.name}` },
      LABELS[route],
    );
  });
  const title = make("div", {}, make("b", {}, item.name), faint(facts));
  return make(
    "li",
    {},
    title,
    make("div", { class: "actions" }, ...buttons),
    ...progress(download),
  );
}

/**
 * @param {Item} item
 * @param {boolean} isBusy
 */
function actions({ downloaded, installed, sources }, isBusy) {
  if (isBusy) return ["cancel"];
  const content = downloaded ? ["install"] : sources ? ["get"] : [];
  return [...content, ...(installed ? ["uninstall"] : downloaded ? ["rm"] : [])];
}

/** @param {Download | undefined} download */
function progress(download) {
  if (!download) return [];
  const { bytes_done: done, bytes_total: total, rate, sources, gives_up_in: wait } = download;
  const left = rate > 0 && `${Math.ceil((total - done) / rate)} s left`;
  const pace =
    rate === 0 && wait !== null
      ? [`no source, giving up in ${wait} s`]
      : [`${size(rate)}/s`, left, `from ${count(sources.length, "source")}`];
  const bar = make("progress", { value: done, max: total, "aria-label": "Downloaded" });
  return [bar, faint([`${size(done)} of ${size(total)}`, ...pace])];
}

/**
 * @param {Member} member
 * @param {Peer | undefined} peer
 * @param {Status} status
 */
export function memberRow(member, peer, status) {
  const parts = Object.entries(peer?.score_parts ?? {}).map(
    ([part, points]) => `${part} ${points}`,
  );
  const facts = [
    member.id === status.id && "this node",
    typeof peer?.ping_ms === "number" && `${peer.ping_ms.toFixed(1)} ms`,
    parts.length > 0 && `score ${peer?.score} (${parts.join(", ")})`,
    ...Object.entries(member.tags).map(([key, value]) => `${key}=${value}`),
  ];
  const state = make("span", { class: member.state === "alive" ? "" : "bad" }, member.state);
  return make("li", {}, make("div", {}, make("b", {}, nameOf(member)), faint(facts)), state);
}

/**
 * This node in the middle, and its neighbours around it.
 * @param {Status} status
 * @param {Member[]} members
 */
export function drawing(status, members) {
  const spots = status.neighbors.map((id, at) => {
    const angle = (2 * Math.PI * at) / status.neighbors.length + 0.4;
    return { id, x: Math.round(110 * Math.cos(angle)), y: Math.round(80 * Math.sin(angle)) };
  });
  const lines = spots.map(({ id, x, y }) =>
    make("line", { x2: x, y2: y, class: status.tree.includes(id) ? "tree" : "" }),
  );
  const nodes = [...spots, { id: status.id, x: 0, y: 0 }].flatMap(({ id, x, y }) => [
    make("circle", { cx: x, cy: y, r: id === status.id ? 9 : 6 }),
    make(
      "text",
      { x, y: y + 22 },
      nameOf(members.find((m) => m.id === id) ?? { id, name: null }).slice(0, 16),
    ),
  ]);
  return [...lines, ...nodes];
}

/** @param {{id: string, name: string | null}} peer */
export function nameOf({ id, name }) {
  return name ?? id.slice(0, 8);
}

/** @param {(string | false)[]} facts */
function faint(facts) {
  return make("div", { class: "faint" }, facts.filter(Boolean).join(" · "));
}
