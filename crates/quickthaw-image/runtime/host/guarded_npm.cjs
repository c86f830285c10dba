// Runs npm on the host, and refuses what a package or a lock file could make it do there.
// @ts-check
"use strict";

const path = require("node:path");

const [npm] = process.argv.splice(2, 1);

// Scripts are switched off. Git, and whatever else npm would start, is stopped here.
for (const name of ["spawn", "spawnSync", "exec", "execSync", "execFile", "execFileSync", "fork"]) {
  Reflect.set(require("node:child_process"), name, () => {
    throw new Error("a package cannot make the host run a program");
  });
}

// npm has no option for this guard. One that lacks these names fails here, before any work.
const parse = require(`${npm}/node_modules/npm-package-arg`);
const Fetcher = require(`${npm}/node_modules/pacote/lib/fetcher.js`);
const get = Fetcher.get.bind(Fetcher);

// Lock files name these whichever registry they were made with. The host's stands in for them.
const PUBLIC_REGISTRY = /https?:\/\/registry\.(npmjs\.org|yarnpkg\.com)\//;

/**
 * @param {string} url
 * @param {Record<string, any>} options
 */
function isInRegistry(url, options) {
  const names = Object.keys(options).filter((name) => /(^|:)registry$/.test(name));
  return names.some((name) => new URL(options[name]).origin === new URL(url).origin);
}

/** @type {(wanted: any, options?: Record<string, any>) => unknown} */
Fetcher.get = (wanted, options = {}) => {
  let spec = parse(wanted, options.where);
  if (spec.type === "remote") {
    const registry = options.registry.replace(/\/?$/, "/");
    spec = parse(spec.raw.replace(PUBLIC_REGISTRY, () => registry));
  }
  if (spec.type === "git" || (spec.type === "remote" && !isInRegistry(spec.fetchSpec, options))) {
    throw new Error(`${spec.name ?? "a package"}: a function cannot make the host fetch a URL`);
  }
  const isLocal = spec.type === "file" || spec.type === "directory";
  if (isLocal && path.relative(".", spec.fetchSpec).split("/")[0] === "..") {
    throw new Error(`${spec.name ?? "a package"}: its path leads out of the function`);
  }
  return get(spec, options);
};

require(`${npm}/lib/cli.js`)(process);
