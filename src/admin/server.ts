import { createServer, type IncomingMessage } from "node:http";
import { checkAccess } from "./access.js";
import { apiRoutes, endpointRoute } from "./api.js";
import { assetRoutes } from "./assets.js";
import { History } from "./history.js";
import type { AdminHost } from "./host.js";
import { type Answer, findRoute, HttpError, json, readJson, send } from "./http.js";
import { type Listening, listen } from "./listen.js";
import { AdminToken } from "./token.js";

const REQUEST_TIMEOUT = 10_000;

/** Starts the admin listener at `host.config.admin.listen`. */
export async function startAdmin(host: AdminHost): Promise<Listening> {
  if (host.config.admin === undefined) throw new Error("the admin listener needs admin.listen in the config");
  const where = host.config.admin.listen;
  const assets = assetRoutes();
  const timeouts = { requestTimeout: REQUEST_TIMEOUT, headersTimeout: REQUEST_TIMEOUT };
  const server = createServer({ ...timeouts, connectionsCheckingInterval: REQUEST_TIMEOUT });
  const listening = await listen(server, where, "admin", host.logger);

  const bound = listening.address;
  const address = "port" in bound ? where.address.replace(/\d+$/, String(bound.port)) : where.address;
  const token = new AdminToken(host, address);
  token.publish();
  // A reload may take the token out of the config.
  const stopWatching = host.onEvent(() => token.publish());
  const history = new History(host);
  const routes = [...apiRoutes(host, history), ...assets];

  async function answer(request: IncomingMessage): Promise<Answer> {
    const [, path, query] = (request.url ?? "").match(/^([^?]*)(.*)$/s) ?? [];
    try {
      const all = [...routes, ...host.endpoints.map(endpointRoute)];
      const { route, params } = findRoute(all, request.method ?? "", path);
      checkAccess(route.access, request.headers, address, token);
      const body = route.method === "POST" ? await readJson(request) : undefined;
      return await route.answer({ params, query: new URLSearchParams(query), body });
    } catch (error) {
      const failure = json({ error: (error as Error).message });
      if (error instanceof HttpError) return { ...failure, status: error.status, headers: error.headers };
      if (!request.errored) host.logger.error({ err: error, path }, "an admin request failed");
      return { ...failure, status: 500 };
    }
  }
  server.on("request", async (request, response) => {
    const result = await answer(request);
    if (!server.listening) response.setHeader("connection", "close");
    send(response, result);
  });

  return {
    address: bound,
    async close() {
      stopWatching();
      history.close();
      token.close();
      await listening.close();
    },
  };
}
