// Two socket.io servers, joined by its Redis adapter on ioredis's defaults. One emits to the other.
// Usage: socket_io_app.js URL worker|producer

const { createAdapter } = require("@socket.io/redis-adapter");
const { Redis } = require("ioredis");
const { Server } = require("socket.io");
const { feed } = require("./feed");

const [url, role] = process.argv.slice(2);
const publisher = new Redis(url);
// Channels are not kept apart by database, so the URL names them.
const io = new Server({ adapter: createAdapter(publisher, publisher.duplicate(), { key: url }) });

if (role === "worker") {
  io.on("job", (number) => console.log(`ran ${number}`));
} else {
  feed((number) => io.serverSideEmit("job", number));
}
