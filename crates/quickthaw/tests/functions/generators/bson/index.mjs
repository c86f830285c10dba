// The first id draws five bytes, which all later ones hold between their time and their counter.
import { ObjectId } from "bson";

export const handler = async () => ({ bson: new ObjectId().toHexString().slice(8, 18) });
await handler();
