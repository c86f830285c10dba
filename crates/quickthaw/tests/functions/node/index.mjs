// One handler in each of Lambda's styles. The event names a case.
import { generateKeyPairSync, randomBytes, randomInt, randomUUID, webcrypto } from "node:crypto";
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { marshall } from "@aws-sdk/util-dynamodb";
import isNumber from "is-number";
import layered from "layered";

const draw = () => [
  Math.random(),
  randomBytes(16).toString("hex"),
  randomInt(2 ** 47),
  randomUUID(),
  webcrypto.randomUUID(),
  generateKeyPairSync("ed25519").publicKey.export({ format: "jwk" }).x,
];
// Every generator and every cache is in use before the snapshot.
await Promise.resolve(draw());

const cases = {
  draw: async () => draw(),
  echo: async (event) => event,
  imports: async () => [
    isNumber("5"),
    existsSync("node_modules/is-odd"),
    layered,
    createRequire(import.meta.url)("layered"),
    marshall({ n: 1 }),
  ],
  context: async (event, context) => ({
    ...context,
    hasTime: context.getRemainingTimeInMillis() > 0,
    variables: process.env,
    version: process.versions.node,
  }),
  logs: async () => console.info("two\nlines", { n: 1 }),
  reject: async () => {
    throw new RangeError("too far");
  },
  callback(event, context, callback) {
    const order = ["called back"];
    setTimeout(() => order.push("timer"), 50);
    callback(null, order);
  },
  impatient(event, context, callback) {
    context.callbackWaitsForEmptyEventLoop = false;
    setTimeout(() => {}, 600_000).ref();
    callback(null, "at once");
  },
  uncaught: () => void setImmediate(() => JSON.parse("{")),
};

export const handler = (event, context, callback) => cases[event.case](event, context, callback);
