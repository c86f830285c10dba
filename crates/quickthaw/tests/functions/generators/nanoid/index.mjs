// Both fill a pool at their first use.
import { nanoid } from "nanoid";
import { v4 } from "uuid";

export const handler = async () => ({ nanoid: nanoid(), uuid: v4({}) });
