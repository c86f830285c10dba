// Gives each clone of a Node.js process random numbers of its own. Every process preloads it.
//
// The addon makes OpenSSL take all its bytes from the kernel. What is left are the values that
// Node.js and V8 make ahead of need: those are dropped when the guest's generation has changed.
// What a package has drawn ahead cannot be dropped, so the guest's agent is told of it. `reseed.rs`
// in the agent describes that exchange.
// @ts-check
"use strict";

const crypto = require("crypto");
const fs = require("fs");
const v8 = require("v8");
const vm = require("vm");

// How many values Node.js makes ahead.
const CACHED_UUIDS = 128;
const CACHED_INTEGERS = 1024;

// A draw of this size is too long for a key, and fills a pool, as in nanoid and uuid.
const POOL_BYTES = { least: 256, most: 65536 };
// One of this size is too short for a key. If it is kept, it stands for the process, as in BSON's ids.
const MOST_TAG_BYTES = 15;

/**
 * Returns a function that runs `drop` if the process has been restored since its last call.
 * @param {Uint32Array} generation
 * @param {() => void} drop
 */
function watch(generation, drop) {
  let seen = 0;
  return () => {
    const last = seen;
    seen = generation[0];
    if (last !== 0 && last !== seen) drop();
  };
}

/**
 * Has `before` see the arguments of each call of a method, and `after` its result.
 * @param {any} owner
 * @param {string} name
 * @param {(args: any[]) => void} before
 * @param {(result: unknown) => void} [after]
 */
function guard(owner, name, before, after) {
  if (typeof owner?.[name] !== "function") return;
  owner[name] = new Proxy(owner[name], {
    apply(target, self, args) {
      before(args);
      const result = Reflect.apply(target, self, args);
      after?.(result);
      return result;
    },
  });
}

const webCrypto = crypto.webcrypto && Object.getPrototypeOf(crypto.webcrypto);

/** @param {Uint32Array} generation */
function guardCaches(generation) {
  const { randomInt, randomUUID } = crypto;
  const checkUuids = watch(generation, () => {
    for (let count = 0; count < CACHED_UUIDS; count++) randomUUID();
  });
  const checkIntegers = watch(generation, () => {
    for (let count = 0; count < CACHED_INTEGERS; count++) randomInt(2);
  });
  guard(crypto, "randomInt", checkIntegers);
  guard(crypto, "randomUUID", checkUuids);
  guard(crypto, "randomUUIDv7", checkUuids);
  guard(webCrypto, "randomUUID", checkUuids);
}

/**
 * V8 has no way to reseed its own generator.
 * @param {Uint32Array} generation
 */
function replaceMathRandom(generation) {
  const { randomFillSync } = crypto;
  const words = new Uint32Array(1024);
  let left = 0;
  let seen = 0;
  Math.random = function random() {
    if (left === 0 || seen !== generation[0]) {
      seen = generation[0];
      left = randomFillSync(words).length;
    }
    left -= 2;
    return ((words[left] >>> 5) * 2 ** 26 + (words[left + 1] >>> 6)) / 2 ** 53;
  };
}

/** Each context of `vm` has a `Math` of its own, and all code enters one through this method. */
function replaceMathRandomInContexts() {
  const { random } = Math;
  const { runInContext } = vm.Script.prototype;
  // The inner function belongs to the context, so it shows nothing of the outside.
  const installer = "(draw) => { globalThis.Math.random = function random() { return draw(); }; }";
  const done = new WeakSet();
  guard(vm.Script.prototype, "runInContext", ([context]) => {
    if (done.has(context) || !vm.isContext(context) || "Math" in context) return;
    done.add(context);
    runInContext.call(new vm.Script(installer), context)(random);
  });
}

/** Returns a function that says whether a package holds random bytes for later use. */
function watchDraws() {
  let hasFilledPool = false;
  /** @type {WeakRef<object>[]} */
  let tags = [];
  let pruneAt = 1024;
  const prune = () => (tags = tags.filter((tag) => tag.deref()));

  /** @param {any} drawn a buffer, or a number of bytes */
  function note(drawn) {
    const length = typeof drawn === "number" ? drawn : drawn?.byteLength;
    hasFilledPool ||= length >= POOL_BYTES.least && length <= POOL_BYTES.most;
    if (typeof drawn === "object" && length > 0 && length <= MOST_TAG_BYTES) {
      if (tags.push(new WeakRef(drawn)) > pruneAt) pruneAt = 1024 + 2 * prune().length;
    }
  }
  guard(crypto, "randomBytes", ([size]) => note(size), note);
  guard(crypto, "randomFill", ([buffer]) => note(buffer));
  guard(crypto, "randomFillSync", ([buffer]) => note(buffer));
  guard(webCrypto, "getRandomValues", ([buffer]) => note(buffer));

  return () => {
    if (!hasFilledPool && tags.length > 0) {
      v8.setFlagsFromString("--expose-gc");
      vm.runInNewContext("gc")();
    }
    return hasFilledPool || prune().length > 0;
  };
}

/** @param {() => boolean} hasDrawnAhead */
function answerAgent(hasDrawnAhead) {
  let pipe;
  try {
    pipe = fs.openSync("/run/quickthaw-answers", fs.constants.O_WRONLY | fs.constants.O_NONBLOCK);
  } catch {
    // The agent has stopped waiting.
    return;
  }
  fs.writeSync(pipe, `${process.pid} began\n`);
  const verdict = hasDrawnAhead() ? "a package has drawn random bytes ahead" : "ready";
  fs.writeSync(pipe, `${process.pid} ${verdict}\n`);
  fs.closeSync(pipe);
}

function loadAddon() {
  const addon = { exports: new ArrayBuffer(0) };
  try {
    process.dlopen(addon, `${__dirname}/reseed.node`, require("os").constants.dlopen.RTLD_NOW);
  } catch {
    // This build of Node.js hides OpenSSL. The agent then does not count on the process.
  }
  return new Uint32Array(addon.exports);
}

const generation = loadAddon();
if (generation.length > 0) {
  guardCaches(generation);
  replaceMathRandom(generation);
  replaceMathRandomInContexts();
  // V8 sets a timer to shrink the heap after start-up, which would be due in every clone.
  v8.setFlagsFromString("--no-memory-reducer-for-small-heaps");
  const hasDrawnAhead = watchDraws();
  process.on("SIGSTKFLT", () => answerAgent(hasDrawnAhead));
}
