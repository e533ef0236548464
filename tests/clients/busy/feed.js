// What the Node.js programs here share. `tests/it/clients/busy.rs` reads what they print.

const { existsSync } = require("node:fs");
const { setTimeout: sleep } = require("node:timers/promises");

/** Enqueues numbered jobs while the test keeps the file `go` in place. */
async function feed(enqueue) {
  for (let number = 0; ; number++) {
    if (!existsSync("go")) console.log("paused");
    while (!existsSync("go")) await sleep(100);
    try {
      await enqueue(number);
      console.log(`queued ${number}`);
    } catch (error) {
      console.log(`refused ${number}: ${error.message}`);
    }
    await sleep(100);
  }
}

module.exports = { feed, sleep };
