// Calls the control API of the node that served the page.

/**
 * @typedef {{id: string, name: string, version: string, size: number, sources: number,
 *   manifest_hash: string | null, downloaded: boolean, installed: boolean}} Item
 * @typedef {{id: string, bytes_total: number, bytes_done: number, rate: number,
 *   sources: string[], gives_up_in: number | null}} Download
 * @typedef {{operations: {id: string, kind: string}[], downloads: Download[],
 *   problem: string | null}} Library
 * @typedef {{id: string, name: string | null, state: string,
 *   tags: Record<string, string>}} Member
 * @typedef {{id: string, ping_ms: number | null, score: number | null,
 *   score_parts: {latency: number, reliability: number, compliance: number} | null}} Peer
 * @typedef {{id: string, name: string | null, members: number, neighbors: string[],
 *   tree: string[]}} Status
 */

export class Refusal extends Error {
  /**
   * @param {string} message
   * @param {string | undefined} needs The field of the request that would get past it.
   */
  constructor(message, needs) {
    super(message);
    this.needs = needs;
  }
}

/** Trades the one-time code in the address for the token, which lasts as long as the tab. */
export async function logIn() {
  const code = location.hash.slice(1);
  if (code) {
    history.replaceState(null, "", "/");
    const answer = await fetch("/login", { method: "POST", body: code });
    if (answer.ok) sessionStorage.setItem("token", await answer.text());
  }
}

/**
 * Posts the body, or with none asks.
 * @param {string} route
 * @param {object} [body]
 * @returns {Promise<any>}
 */
export async function call(route, body) {
  const answer = await fetch(`/api/v1/${route}`, {
    method: body ? "POST" : "GET",
    body: JSON.stringify(body),
    headers: {
      authorization: `Bearer ${sessionStorage.getItem("token")}`,
      "content-type": "application/json",
    },
  }).catch(() => {
    throw new Error("The node does not answer. If it was restarted, run `dunlin ui` again.");
  });
  if (answer.status === 401) throw new Error("Run `dunlin ui` for a fresh address of this page.");
  const value = await answer.json();
  if (!answer.ok) throw new Refusal(value.error, value.needs);
  return value;
}
