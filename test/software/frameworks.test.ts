import { once } from "node:events";
import { createServer } from "node:http";
import { createAdapter, createShardedAdapter } from "@socket.io/redis-adapter";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import { createClient } from "redis";
import { Server } from "socket.io";
import { io } from "socket.io-client";
import { beforeAll, expect, test } from "vitest";
import { cleanup } from "../support/cleanup.js";
import { startPool, type TestPool } from "../support/proxy.js";

let pool: TestPool;
beforeAll(async () => {
  pool = await startPool();
});

test("a BullMQ queue with a tagged prefix runs plain, delayed, retried and dependent jobs", async () => {
  const options = { connection: { host: "127.0.0.1", port: pool.port }, prefix: "{bull}" };
  const work = async (job) => {
    if (job.name === "flaky" && job.attemptsMade === 0) throw new Error("try again");
    return job.name === "parent" ? Object.values(await job.getChildrenValues()) : job.data.n * 2;
  };
  const [queue, events, flows] = [new Queue("q", options), new QueueEvents("q", options), new FlowProducer(options)];
  const worker = new Worker("q", work, { ...options, concurrency: 4 });
  cleanup(() => Promise.all([queue, events, flows, worker].map((part) => part.close())));
  await events.waitUntilReady();

  const jobs = [
    ...(await queue.addBulk([1, 2, 3].map((n) => ({ name: "plain", data: { n } })))),
    await queue.add("late", { n: 4 }, { delay: 100 }),
    await queue.add("flaky", { n: 5 }, { attempts: 2 }),
    (await flows.add({ name: "parent", queueName: "q", children: [{ name: "child", queueName: "q", data: { n: 6 } }] }))
      .job,
  ];
  expect(await Promise.all(jobs.map((job) => job.waitUntilFinished(events)))).toEqual([2, 4, 6, 8, 10, [12]]);
  expect(await queue.getJobCounts("completed", "failed")).toEqual({ completed: 7, failed: 0 });
  expect(await queue.getWorkers()).toHaveLength(1);
});

test.each([
  ["the Redis adapter", createAdapter],
  ["the sharded adapter", createShardedAdapter],
])("two Socket.IO servers reach each other's clients through %s", async (_, adapter) => {
  async function startNode() {
    const [pub, sub] = await Promise.all([0, 1].map(() => createClient({ url: `redis://${pool.address}` }).connect()));
    const http = createServer().listen(0, "127.0.0.1");
    const server = new Server(http, { adapter: adapter(pub, sub) });
    server.on("connection", (socket) => socket.join("room"));
    await once(http, "listening");
    const client = io(`http://127.0.0.1:${http.address().port}`, { transports: ["websocket"] });
    cleanup(async () => {
      client.close();
      await server.close();
      await sub.ping();
      for (const connection of [pub, sub]) await connection.close();
    });
    await once(client, "connect");
    await sub.ping();
    return { server, client };
  }
  const [first, second] = await Promise.all([startNode(), startNode()]);
  const heard = once(second.client, "news");
  first.server.to("room").emit("news", { n: 1 });
  expect(await heard).toEqual([{ n: 1 }]);
  // This counts the servers with PUBSUB, and waits for as many answers.
  expect(await first.server.in("room").fetchSockets()).toHaveLength(2);
});
