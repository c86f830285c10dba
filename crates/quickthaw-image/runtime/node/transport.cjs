// Takes the place of the native module of AWS's client, and has its three functions. It speaks HTTP
// by hand over a Unix socket, because a restored guest pays for every page that it touches.
// @ts-check
"use strict";

const net = require("node:net");

/** @typedef {{ headers: Record<string, string>, bodyJson: string }} Reply */

/** @type {Array<(reply: Reply) => void>} */
const awaited = [];
/** @type {Buffer[]} */
let chunks = [];
let missing = 0;

const socket = net.connect(String(process.env.QUICKTHAW_RUNTIME_SOCKET));
socket.on("data", receive).on("close", () => process.exit(1));

/** @param {Buffer} chunk */
function receive(chunk) {
  chunks.push(chunk);
  missing -= chunk.length;
  if (missing > 0) return;
  let bytes = chunks.length === 1 ? chunk : Buffer.concat(chunks);
  for (let end; (end = bytes.indexOf("\r\n\r\n")) >= 0; ) {
    /** @type {Reply["headers"]} */
    const headers = {};
    for (const line of bytes.toString("latin1", 0, end).split("\r\n").slice(1)) {
      const colon = line.indexOf(": ");
      headers[line.slice(0, colon).toLowerCase()] = line.slice(colon + 2);
    }
    const length = end + 4 + Number(headers["content-length"]);
    missing = length - bytes.length;
    if (missing > 0) break;
    awaited.shift()?.({ headers, bodyJson: bytes.toString("utf8", end + 4, length) });
    bytes = bytes.subarray(length);
  }
  chunks = bytes.length > 0 ? [bytes] : [];
}

/**
 * The request is out when this returns, because the client may exit right after it.
 * @param {string} method
 * @param {string} path
 * @param {string} body
 * @returns {Promise<Reply>}
 */
function call(method, path, body = "") {
  const handle = Reflect.get(socket, "_handle");
  handle.setBlocking(true);
  socket.write(
    `${method} /2018-06-01/runtime/${path} HTTP/1.1\r\nQuickthaw-Snapshot: on-request\r\n` +
      `Content-Length: ${Buffer.byteLength(body)}\r\n\r\n${body}`,
  );
  handle.setBlocking(false);
  return new Promise((resolve) => awaited.push(resolve));
}

exports.next = async () => {
  socket.ref();
  for (;;) {
    const reply = await call("GET", "invocation/next");
    if ("quickthaw-snapshot" in reply.headers) {
      // A collection after the restore would fault the whole heap in.
      globalThis.gc?.();
      await call("GET", "restore/next");
    } else if ("quickthaw-rehearsal" in reply.headers) {
      const result = JSON.stringify(JSON.parse(reply.bodyJson));
      exports.done(reply.headers["lambda-runtime-aws-request-id"], result);
    } else {
      // A handler with a callback is done when nothing else keeps the event loop alive.
      socket.unref();
      return reply;
    }
  }
};

/** @type {(id: string, result?: string) => void} */
exports.done = (id, result) => {
  if (result === undefined) throw new TypeError("Wrong arguments");
  call("POST", `invocation/${id}/response`, result);
};

/** @type {(id: string, document: string) => void} */
exports.error = (id, document) => void call("POST", `invocation/${id}/error`, document);

socket.unref();
