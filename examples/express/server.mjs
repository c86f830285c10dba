// An ordinary Express app: static files, and server-sent events.

import express from "express";

const app = express();
app.use(express.static("public"));

app.get("/countdown", (_request, response) => {
  response.type("text/event-stream");
  let left = 3;
  const timer = setInterval(() => {
    response.write(`data: ${left || "Lift-off"}\n\n`);
    if (left-- === 0) response.end();
  }, 300);
  response.on("close", () => clearInterval(timer));
});

app.listen(Number(process.env.PORT));
