// Texts from the bank and from people are only ever set as textContent, so they cannot become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function complain(text) {
  byId("problem").textContent = text;
  if (text) byId("problem").scrollIntoView({ block: "nearest" });
}

// The response, or an error with a sentence to show, and with the server's status if it gave one.
export async function request(path, options = {}, seconds = 20) {
  const response = await fetch(path, { ...options, signal: AbortSignal.timeout?.(1000 * seconds) }).catch(() => null);
  if (response?.ok) return response;
  const detail = (await response?.json().catch(() => null))?.detail ?? "the server cannot be reached; try again";
  throw Object.assign(new Error(`${detail[0].toUpperCase()}${detail.slice(1)}.`), { status: response?.status });
}
