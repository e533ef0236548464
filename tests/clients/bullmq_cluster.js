// BullMQ with the setting that docs/cluster.md gives. Usage: bullmq_cluster.js URL [worker]

const assert = require("node:assert/strict");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");
const { repeat, reportDoubt } = require("./rounds");

const [url, role] = process.argv.slice(2);
const options = { connection: { url }, prefix: "{bull}" };

if (role === "worker") {
  new Worker("jobs", async (job) => job.name, options).on("error", reportDoubt);
} else {
  const queue = new Queue("jobs", options);
  const flows = new FlowProducer(options);
  const events = new QueueEvents("jobs", options);
  events.waitUntilReady().then(() =>
    repeat(async (token) => {
      const step = { name: token, queueName: "jobs" };
      const flow = await flows.add({ ...step, children: [step] });
      for (const job of [flow.job, await queue.add(token, {})]) {
        assert.equal(await job.waitUntilFinished(events, 45_000), token);
      }
    }),
  );
}
