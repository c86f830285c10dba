/** @param {{ echo?: string, rawPath?: string }} event */
export const handler = async (event) => {
  console.log("called");
  return { echo: event.echo ?? event.rawPath };
};
