// Gives each clone of a Node.js process random numbers of its own. Every process preloads it.
//
// The addon makes OpenSSL take all its bytes from the kernel. What is left are the values that
// Node.js and V8 make ahead of need: those are dropped when the guest's generation has changed.
// @ts-check
"use strict";

const crypto = require("crypto");

// How many values Node.js makes ahead.
const CACHED_UUIDS = 128;
const CACHED_INTEGERS = 1024;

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
 * @param {any} owner
 * @param {string} name
 * @param {() => void} check
 */
function guard(owner, name, check) {
  if (typeof owner?.[name] !== "function") return;
  owner[name] = new Proxy(owner[name], {
    apply(target, self, args) {
      check();
      return Reflect.apply(target, self, args);
    },
  });
}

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
  guard(crypto.webcrypto && Object.getPrototypeOf(crypto.webcrypto), "randomUUID", checkUuids);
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

function loadAddon() {
  const addon = { exports: new ArrayBuffer(0) };
  try {
    process.dlopen(addon, `${__dirname}/reseed.node`, require("os").constants.dlopen.RTLD_NOW);
  } catch {
    // This build of Node.js hides OpenSSL. The agent then names the process, and the deploy warns.
  }
  return new Uint32Array(addon.exports);
}

const generation = loadAddon();
if (generation.length > 0) {
  guardCaches(generation);
  replaceMathRandom(generation);
}
