import { expect, test } from "vitest";
import { makeCerts } from "../support/certs.js";
import { freePort, startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";
import { range, startMain } from "./support.js";

test("a Cluster pool with backend_tls reaches every node on its TLS port", async () => {
  const { ca, server } = makeCerts();
  const nodes = [];
  for (const first of [0, 8192]) {
    const [tlsPort, busPort] = [await freePort(), await freePort()];
    const node = await startRedis({
      config: `cluster-enabled yes
        cluster-port ${busPort}
        tls-cluster yes
        tls-port ${tlsPort}
        tls-auth-clients no
        tls-cert-file ${server.certFile}
        tls-key-file ${server.keyFile}
        tls-ca-cert-file ${ca.certFile}`,
    });
    await node.call("CLUSTER", "ADDSLOTSRANGE", first, first + 8191);
    for (const other of nodes) await node.call("CLUSTER", "MEET", other.host, other.tlsPort, other.busPort);
    nodes.push(Object.assign(node, { tlsPort, busPort }));
  }
  for (const node of nodes) await until(async () => (await node.call("CLUSTER", "INFO")).includes("cluster_state:ok"));
  const addresses = nodes.map(({ host, tlsPort }) => `${host}:${tlsPort}`);
  const { raw, proxy } = await startMain({ cluster: [addresses[0]], backend_tls: { ca: ca.certFile } });
  expect(await (await raw()).call("MSET", ...range(20).flatMap((key) => [key, 1]))).toBe("OK");
  expect(
    proxy
      .nodes("main")
      .map(({ address }) => address)
      .sort(),
  ).toEqual(addresses.sort());
  for (const node of nodes) expect(await node.call("DBSIZE")).toBeGreaterThan(0);
});
