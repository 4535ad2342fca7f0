// Talking to the server.

export const CONFLICT = 409;
const REFUSED = 403;
/** Sends "answered" whenever the server does. `study` is the id of the study that this page was opened on. */
export const server = Object.assign(new EventTarget(), { study: "" });
export const scanAddress = (name, part, query) =>
  `/api/scans/${encodeURIComponent(name)}/${part}${query ? `?${new URLSearchParams(query)}` : ""}`;

export async function request(address, method = "GET", body = undefined) {
  const isJson = body !== undefined && !(body instanceof Blob || body instanceof FormData);
  const response = await fetch(address, {
    method,
    body: isJson ? JSON.stringify(body) : body,
    headers: { ...isJson && { "Content-Type": "application/json" }, ...server.study && { "X-Study": server.study } },
  }).catch(() => {
    const text = "The workbench does not answer. Check that it still runs in its terminal, and your tunnel too.";
    throw Object.assign(new Error(text), { isUnreachable: true });
  });
  if (response.status !== REFUSED) server.dispatchEvent(new Event("answered"));
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({ error: "Something went wrong. The terminal has the cause." }));
  throw Object.assign(new Error(error), { status: response.status, isUnreachable: response.status === REFUSED });
}

export const json = async (...parts) => (await request(...parts)).json();

export async function packed(voxels) {
  const zipped = await new Response(new Blob([voxels]).stream().pipeThrough(new CompressionStream("gzip"))).blob();
  const reader = new FileReader();
  reader.readAsDataURL(zipped);
  await new Promise((resolve) => reader.onload = resolve);
  return reader.result.split(",")[1];
}

export async function unpacked(text) {
  const zipped = new Blob([Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0))]);
  return new Uint8Array(await new Response(zipped.stream().pipeThrough(new DecompressionStream("gzip"))).arrayBuffer());
}
