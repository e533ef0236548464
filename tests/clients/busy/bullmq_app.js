// BullMQ on its defaults. Usage: bullmq_app.js URL worker|producer

const { Queue, Worker } = require("bullmq");
const { feed, sleep } = require("./feed");

const [url, role] = process.argv.slice(2);
const options = { connection: { url } };
const report = (error) => console.log(`error: ${error.message}`);

if (role === "worker") {
  const run = async (job) => {
    await sleep(200);
    console.log(`ran ${job.data}`);
  };
  new Worker("jobs", run, { ...options, concurrency: 2 })
    .on("error", report)
    .on("failed", (job) => console.log(`failed ${job?.data}`));
} else {
  const queue = new Queue("jobs", options).on("error", report);
  feed((number) => queue.add("job", number));
}
