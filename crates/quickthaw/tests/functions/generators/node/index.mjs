// Draws from each generator at start-up, and again for each event.
import crypto from "node:crypto";
import vm from "node:vm";

const context = vm.createContext({});
const hex = (bytes) => Buffer.from(bytes).toString("hex");
const draw = () => ({
  "Math.random": Math.random(),
  "Math.random in a context": vm.runInContext("Math.random()", context),
  "Math.random in a new context": vm.runInNewContext("Math.random()"),
  randomBytes: hex(crypto.randomBytes(8)),
  randomInt: crypto.randomInt(2 ** 47),
  randomUUID: crypto.randomUUID(),
  getRandomValues: hex(globalThis.crypto.getRandomValues(new Uint8Array(16))),
  generateKeyPair: crypto.generateKeyPairSync("ed25519").privateKey.export({ format: "jwk" }).d,
});

draw();
const began = performance.now();
let ticks = 0;
setInterval(() => ticks++, 3_600_000);

export const handler = async ({ clocks }) =>
  clocks ? { seconds: (performance.now() - began) / 1000, ticks } : draw();
