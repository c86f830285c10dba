// The built-in runtime for Node.js handlers: AWS's own client, over the transport beside this file.

const CLIENT = "/var/lang/client/index.mjs";

// The client for Node.js 24 starts by itself.
/** @type {{ run?: (root?: string, handler?: string) => Promise<void> }} */
const client = await import(CLIENT);
await client.run?.(process.env.LAMBDA_TASK_ROOT, process.env._HANDLER);
