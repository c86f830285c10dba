// A minimal function for Node.js.
// @ts-check

/** @param {{ name: string }} event */
export const handler = async (event) => ({ greeting: `Hello, ${event.name}!` });
